"""Seek a sequence of moves on which every state holds: depth first, the best move first."""

from collections.abc import Hashable, ItemsView, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from feederproof.study.limits import Check
from feederproof.study.plan import Needs
from feederproof.study.plan.switching import Edge, PassingState
from feederproof.validation.order.judge import StepJudge
from feederproof.validation.order.moves import Moves
from feederproof.validation.order.operations import SCHEDULED, STEPPING, Action, Move, Step
from feederproof.validation.order.period_change import firm_outputs
from feederproof.validation.order.preparation import Preparation, Prepared

_SPARE_STATES = 30  # that may be solved besides _STATES_PER_OPERATION for each operation
_STATES_PER_OPERATION = 6
_VISITS_PER_STATE = 20  # moves that need no power flow are cheap, but can be ordered in many ways
_FOLLOW = {
    "rule": "from here on, the running DERs follow rule.csv",
    "redispatch": "from here on, a controller must redispatch the running DERs as the load moves",
}


@dataclass(frozen=True)
class Refusal:
    """A step that could not be taken, the limit that it breaks, and by how much."""

    action: Action
    check: Check
    excess: float


class Guidance(NamedTuple):
    """A `way` that is known to lead near the goal, and is gone first. With `is_plain`, no switch is
    operated but those that the plan changes, and no more is asked of the DERs than it asks."""

    way: Sequence[Step] = ()
    is_plain: bool = False


_Refused = tuple[Move, Step, Refusal]


class OrderSearch:
    """`refusal` is the mildest of those that made the first dead end. `visited` holds the states
    that a whole move has led to, with the way there. Searches toward one goal may share what
    they have `prepared`.
    """

    def __init__(
        self,
        moves: Moves,
        judge: StepJudge | None,
        last_resorts: bool = False,
        prepared: dict[Hashable, Move] | None = None,
        guidance: Guidance | None = None,
    ) -> None:
        self._moves, self._judge, self._last_resorts = moves, judge, last_resorts
        self._guidance = guidance or Guidance()
        self._known = {} if prepared is None else prepared
        self.visited: dict[PassingState, Move] = {}
        self.refusal: Refusal | None = None
        self.exhausted, self._thorough, self._is_straight = True, False, True
        self._was_refused = set[tuple[Action, ...]]()
        self._dead_ends: dict[Hashable, ItemsView[int, Edge]] = {}

    def steps(self, start: PassingState, needs: Needs = "nothing") -> list[Step] | None:
        """The steps to the goal. With no judge, every state is taken to hold.

        `needs` is the most that a step may ask of the DERs.
        """
        # Most orders that hold at the set's corners hold throughout, which costs more to find out.
        self._thorough = False
        way = [*self._guidance.way]
        found = self._straight(start, needs, [] if self._first_refused(way) else way)
        found = self._roundabout(start, needs) if found is None else found
        self._thorough = True
        if found and self._first_refused(found):
            self.refusal = None
            found = self._straight(start, needs, []) or self._roundabout(start, needs)
        return found and _merged(step for step in found if step.actions)

    def _straight(self, start: PassingState, needs: Needs, way: Move) -> list[Step] | None:
        """Take the best move that holds, again and again, and never go back."""
        steps, seen, self._is_straight = [Step((), start), *way], {start}, True
        while not self._moves.is_goal(state := steps[-1].state):
            is_switched = state.closed == self._moves.goal.closed
            if self._judge and not is_switched and self._judge.is_spent(self._operations(start)):
                self.exhausted = False
                return None
            if not (move := self._next(self._safe(state, needs), seen, steps[1:])):
                return None
            steps += move
        return steps[1:]

    def _roundabout(self, start: PassingState, needs: Needs) -> list[Step] | None:
        """Depth first, with the moves that cost more too."""
        if self._guidance.is_plain:
            return None
        judge, self._is_straight = self._judge, False
        most = _SPARE_STATES + _STATES_PER_OPERATION * self._operations(start)
        solved, seen = judge.solved if judge else 0, {start}
        path: list[tuple[Move, Iterator[Move]]] = [([Step((), start)], self._safe(start, needs))]
        while path and not self._moves.is_goal(path[-1][0][-1].state):
            is_spent = judge and (judge.solved - solved > most or judge.is_weary)
            if len(seen) > _VISITS_PER_STATE * most or is_spent:
                self.exhausted = False
                return None
            way = [step for move, _ in path[1:] for step in move]
            if move := self._next(path[-1][1], seen, way):
                path.append((move, self._safe(move[-1].state, needs)))
            else:
                path.pop()
        return [step for move, _ in path[1:] for step in move] if path else None

    def _operations(self, start: PassingState) -> int:
        keys, goal = ("closed", "formers", "taps"), self._moves.goal
        return sum(len(vars(start)[key] ^ vars(goal)[key]) for key in keys)

    def _next(self, moves: Iterator[Move], seen: set[PassingState], way: Move) -> Move | None:
        if move := next((each for each in moves if each[-1].state not in seen), None):
            seen.add(move[-1].state)
            self.visited.setdefault(move[-1].state, way + move)
        return move

    def _safe(self, state: PassingState, needs: Needs) -> Iterator[Move]:
        """The moves that hold, as they are or after a change of outputs or taps, the best first."""
        refused, found = list[_Refused](), False
        for found_move in self._by_preference(state, refused):
            found = True
            yield found_move
        if refused and not found and self.refusal is None:
            self.refusal = min((each[2] for each in refused), key=lambda each: each.excess)
        may_sag = self._last_resorts and not self._is_straight
        for move in self._moves.last_resorts(state) if may_sag else ():
            if self._moves.is_allowed(move) and not self._first_refused(move):
                yield move
        for move, step, _ in refused if needs != state.needs else ():
            k = move.index(step)
            follow = Step((Action("follow", "", _FOLLOW[needs]), *step.actions), step.state)
            later = [
                Step(s.actions, replace(s.state, needs=needs)) for s in (follow, *move[k + 1 :])
            ]
            if not self._first_refused(later):
                yield move[:k] + later

    def following(self, start: PassingState, needs: Needs) -> list[Step] | None:
        """`steps`, sought with the DERs following throughout. They start once a step needs it."""
        found = self.steps(replace(start, needs=needs), needs)
        for k, (actions, state) in enumerate(found or ()):
            assert found
            if self._first_refused([held := Step(actions, replace(state, needs=start.needs))]):
                found[k] = Step((Action("follow", "", _FOLLOW[needs]), *actions), state)
                break
            found[k] = held
        return found

    def _by_preference(self, state: PassingState, refused: list[_Refused]) -> Iterator[Move]:
        """Each kind of move in turn. Those that do not hold are added to `refused`."""
        moves = self._moves

        def holding(candidates: Iterable[Move]) -> Iterator[Move]:
            for move in filter(moves.is_allowed, candidates):
                if stop := self._first_refused(move):
                    refused.append((move, *stop))
                    self._was_refused.add(move[-1].actions)
                else:
                    yield move

        def settings() -> Iterator[Move]:
            singles = moves.settings(state)
            return holding(sorted(singles, key=lambda move: move[-1].actions in self._was_refused))

        yield from holding(moves.usual(state))
        # While some switching is refused, taps move only to help it.
        if is_waiting := any(_switching(move) for move, *_ in refused):
            ready = moves.in_turn(state, moves.settings)
            then = filter(_switching, moves.usual(ready[-1].state)) if ready else ()
            both = filter(moves.is_allowed, (ready + move for move in then))
            yield from (move for move in both if not self._first_refused(move))
            yield from self._preparations(state, [each for each in refused if _switching(each[0])])
        else:
            yield from settings()
        yield from holding(moves.final(state))
        if not is_waiting and self._is_straight and state.closed == moves.goal.closed:
            yield from holding(moves.all_settings(state))
        yield from self._preparations(state, refused)
        stages = () if self._guidance.is_plain else moves.staged(state)
        for _, alike in groupby(stages, key=_switched):
            yield from holding(alike)
            yield from self._preparations(state, refused[-1:])
        if not self._is_straight:
            yield from settings() if is_waiting else ()
            kinds = {refusal.check.kind for *_, refusal in refused}
            yield from holding(moves.further(state, not kinds.isdisjoint(("vmin", "vmax"))))
            yield from self._preparations(state, refused)

    def _first_refused(self, move: Move) -> tuple[Step, Refusal] | None:
        last = Action("wait", "")
        for step in move if self._judge else ():
            assert self._judge
            last = step.actions[-1] if step.actions else last
            if self._is_the_plans(step.state):
                continue
            if found := self._judge.refusal(step.state, self._thorough):
                return step, Refusal(last, *found)
        return None

    def _preparations(self, state: PassingState, refused: list[_Refused]) -> Iterator[Move]:
        """The refused moves that can be prepared for. Settings alone wait for the switching."""
        if self._moves.awaits_period(state):
            return
        moves = [
            move for move, _, why in refused if why.check.element and why.check.kind != "supply"
        ]
        switches = any(map(_switching, moves))
        for move in sorted(moves, key=lambda move: not _switching(move)):
            running = tuple(kva is None for kva in move[-1].state.outputs)
            starts_none = running == tuple(kva is None for kva in state.outputs)
            if switches and starts_none and not _switching(move):
                continue
            # A preparation may choose all settings, so it does not matter where they stand.
            starts = tuple(self._judge.starts) if self._judge else ()
            wish = (
                starts,
                state.formers,
                state.cold,
                state.needs,
                state.early,
                running,
                _switched(move),
            )
            key, fed = (wish, state.closed), self._moves.graph.supply(state).feed.items()
            if self._is_straight and wish in self._dead_ends and self._dead_ends[wish] <= fed:
                continue  # it could not be prepared for with less load on
            if key not in self._known and (key, state) not in self._known:
                prepared = self._prepared(state, move) or self._partly(state, move)
                self._known[(key, state) if prepared else key] = prepared
            if (key, state) in self._known:
                yield self._known[key, state]
            elif _switching(move):
                self._dead_ends[wish] = fed

    def _prepared(self, state: PassingState, move: Move) -> Move:
        """The move, after DERs, taps and capacitors are set so that it holds; none if none will do.

        Taps and capacitors that the move sets itself come as near to that as they can.
        """
        last, outputs = move[-1].state, {}
        # An island parts best at the outputs that it is to have, once their period has begun.
        if last.formers - state.formers and not state.early:
            each = enumerate(
                zip(state.outputs, last.outputs, self._moves.goal.outputs, strict=True)
            )
            outputs = {k: kvas[2] or 0j for k, kvas in each if None not in kvas}
        assert self._judge
        # What a DER keeps differs by course, which may leave no room where one set-point would.
        firm = firm_outputs(self._judge.loadings, state, last) if _switching(move) else {}
        for tried in (outputs, firm | outputs)[: 1 + bool(firm)]:
            wanted = Prepared(tried, dict(last.taps), dict(last.capacitors))
            rest = [
                Step(step.actions, wanted.applied(step.state))
                for step in move
                if not _only(step, STEPPING)
            ]
            if steps := self._after_settings(state, wanted.applied(state), rest):
                break
        return steps

    def _partly(self, state: PassingState, move: Move) -> Move:
        """As much of a change of outputs as holds."""
        is_dispatch = all(_only(step, ("set",)) for step in move)
        return self._after_settings(state, move[-1].state, []) if is_dispatch else []

    def _after_settings(self, state: PassingState, wanted: PassingState, rest: Move) -> Move:
        """Steps to the settings nearest to `wanted` with which the `rest` holds; then the rest."""
        assert self._judge
        judge, states = self._judge, [wanted, *(step.state for step in rest)]
        ders = [
            k
            for k, der in enumerate(self._moves.case.network.ders)
            if der.dispatchable and state.needs == "nothing"
            if len(own := {each.outputs[k] for each in states}) == 1
            if own.isdisjoint((None, SCHEDULED))
        ]
        live = {judge.key(s): s for s in states if len(judge.graph.supply(s).root) > 1}
        if (
            not live
            or (found := Preparation(judge, [*live.values()], ders, self._moves.goal).settings())
            is None
        ):
            return []
        ready, note = found.applied(states[0]), "for now" + ", to bear the next step" * bool(rest)
        pairs = enumerate(zip(state.outputs, ready.outputs, strict=True))
        outputs = {k: kva for k, (was, kva) in pairs if kva is not None and kva != was}
        later = [Step(step.actions, found.applied(step.state)) for step in rest]
        sums = {k: kva + (state.outputs[k] or 0) for k, kva in outputs.items()}
        halfway = {k: complex(np.round(kva / 2, 3)) for k, kva in sums.items() if np.isfinite(kva)}
        # Taps first, or last, or halfway through the change of outputs.
        for early in ({}, outputs, halfway):
            first = self._moves.dispatch(state, early, note)
            stepped = self._moves.stepped(first.state, ready, note)
            last = self._moves.dispatch(stepped.state, {} if early is outputs else outputs, note)
            steps = [*(step for step in (first, stepped, last) if step.actions), *later]
            if steps and not self._first_refused(steps):
                return steps
        return []

    def _is_the_plans(self, state: PassingState) -> bool:
        """The plan's own state is the checker's to judge, under the plan's own rule."""
        return self._moves.is_goal(state) and not state.cold


def _switching(move: Move) -> Move:
    """Its steps, less those that only set DERs' outputs, taps or capacitors."""
    return [step for step in move if not _only(step, ("set", *STEPPING))]


def _switched(move: Move) -> Hashable:
    return tuple(step.actions for step in _switching(move) or move)


def _only(step: Step, verbs: tuple[str, ...]) -> bool:
    return bool(step.actions) and all(a.verb in verbs and not a.voltage_pu for a in step.actions)


def _merged(steps: Iterable[Step]) -> list[Step]:
    """The steps, without the set-points that the very next step changes again."""
    found: list[Step] = []
    for step in steps:
        if found and all(a.kva is not None for a in (*found[-1].actions, *step.actions)):
            both = {action.element: action for action in (*found[-1].actions, *step.actions)}
            if len(both) < len(found[-1].actions) + len(step.actions):
                found[-1] = Step(tuple(both.values()), step.state)
                continue
        found.append(step)
    return found
