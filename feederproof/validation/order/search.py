"""Seek a sequence of moves on which every state holds: straight on, and then depth first."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from feederproof.study.plan import Needs
from feederproof.study.plan.switching import PassingState
from feederproof.validation.order.judge import StepJudge
from feederproof.validation.order.move_check import MoveCheck, Refusal, Refused, switched, switching
from feederproof.validation.order.moves import Moves
from feederproof.validation.order.operations import Action, Move, Step

_SPARE_STATES = 30  # that may be solved besides _STATES_PER_OPERATION for each operation
_STATES_PER_OPERATION = 6
_VISITS_PER_STATE = 20  # moves that need no power flow are cheap, but can be ordered in many ways
_FOLLOW = {
    "rule": "from here on, the running DERs follow rule.csv",
    "redispatch": "from here on, a controller must redispatch the running DERs as the load moves",
}


class Guidance(NamedTuple):
    """A `way` that is known to lead near the goal, and is gone first. With `is_plain`, no switch is
    operated but those that the plan changes, and no more is asked of the DERs than it asks."""

    way: Sequence[Step] = ()
    is_plain: bool = False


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
        self._check = MoveCheck(moves, judge, prepared)
        self.visited: dict[PassingState, Move] = {}
        self.refusal: Refusal | None = None
        self.exhausted, self._is_straight = True, True
        self._was_refused = set[tuple[Action, ...]]()

    def steps(self, start: PassingState, needs: Needs = "nothing") -> list[Step] | None:
        """The steps to the goal. With no judge, every state is taken to hold.

        `needs` is the most that a step may ask of the DERs.
        """
        # Most orders that hold at the set's corners hold throughout, which costs more to find out.
        self._check.is_thorough = False
        way = [*self._guidance.way]
        found = self._straight(start, needs, [] if self._check.first_refused(way) else way)
        found = self._roundabout(start, needs) if found is None else found
        self._check.is_thorough = True
        if found and self._check.first_refused(found):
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
        refused, found = list[Refused](), False
        for found_move in self._by_preference(state, refused):
            found = True
            yield found_move
        if refused and not found and self.refusal is None:
            self.refusal = min((each[2] for each in refused), key=lambda each: each.excess)
        may_sag = self._last_resorts and not self._is_straight
        for move in self._moves.last_resorts(state) if may_sag else ():
            if self._moves.is_allowed(move) and not self._check.first_refused(move):
                yield move
        for move, step, _ in refused if needs != state.needs else ():
            k = move.index(step)
            follow = Step((Action("follow", "", _FOLLOW[needs]), *step.actions), step.state)
            later = [
                Step(s.actions, replace(s.state, needs=needs)) for s in (follow, *move[k + 1 :])
            ]
            if not self._check.first_refused(later):
                yield move[:k] + later

    def following(self, start: PassingState, needs: Needs) -> list[Step] | None:
        """`steps`, sought with the DERs following throughout. They start once a step needs it."""
        found = self.steps(replace(start, needs=needs), needs)
        for k, (actions, state) in enumerate(found or ()):
            assert found
            if self._check.first_refused(
                [held := Step(actions, replace(state, needs=start.needs))]
            ):
                found[k] = Step((Action("follow", "", _FOLLOW[needs]), *actions), state)
                break
            found[k] = held
        return found

    def _by_preference(self, state: PassingState, refused: list[Refused]) -> Iterator[Move]:
        """Each kind of move in turn. Those that do not hold are added to `refused`."""
        moves = self._moves
        prepared = partial(self._check.preparations, state, is_hasty=self._is_straight)

        def holding(candidates: Iterable[Move]) -> Iterator[Move]:
            for move in filter(moves.is_allowed, candidates):
                if stop := self._check.first_refused(move):
                    refused.append((move, *stop))
                    self._was_refused.add(move[-1].actions)
                else:
                    yield move

        def settings() -> Iterator[Move]:
            singles = moves.settings(state)
            return holding(sorted(singles, key=lambda move: move[-1].actions in self._was_refused))

        yield from holding(moves.usual(state))
        # While some switching is refused, taps move only to help it.
        if is_waiting := any(switching(move) for move, *_ in refused):
            ready = moves.in_turn(state, moves.settings)
            then = filter(switching, moves.usual(ready[-1].state)) if ready else ()
            both = filter(moves.is_allowed, (ready + move for move in then))
            yield from (move for move in both if not self._check.first_refused(move))
            yield from prepared([each for each in refused if switching(each[0])])
        else:
            yield from settings()
        yield from holding(moves.final(state))
        if not is_waiting and self._is_straight and state.closed == moves.goal.closed:
            yield from holding(moves.all_settings(state))
        yield from prepared(refused)
        stages = () if self._guidance.is_plain else moves.staged(state)
        for _, alike in groupby(stages, key=switched):
            yield from holding(alike)
            yield from prepared(refused[-1:])
        if not self._is_straight:
            yield from settings() if is_waiting else ()
            kinds = {refusal.check.kind for *_, refusal in refused}
            yield from holding(moves.further(state, not kinds.isdisjoint(("vmin", "vmax"))))
            yield from prepared(refused)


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
