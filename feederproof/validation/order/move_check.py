"""Say whether a move holds, and if it does not, set DERs, taps and capacitors so that it will."""

from collections.abc import Hashable, ItemsView, Iterator
from dataclasses import dataclass

import numpy as np

from feederproof.study.limits import Check
from feederproof.study.plan.switching import Edge, PassingState
from feederproof.validation.order.judge import StepJudge
from feederproof.validation.order.moves import Moves
from feederproof.validation.order.operations import SCHEDULED, STEPPING, Action, Move, Step
from feederproof.validation.order.period_change import firm_outputs
from feederproof.validation.order.preparation import Preparation, Prepared


@dataclass(frozen=True)
class Refusal:
    """A step that could not be taken, the limit that it breaks, and by how much."""

    action: Action
    check: Check
    excess: float


Refused = tuple[Move, Step, Refusal]


class MoveCheck:
    """With no judge, every move holds. Checks toward one goal may share what they have `prepared`.

    With `is_thorough`, each state is judged where its limits are worst, not only at the corners.
    """

    def __init__(
        self, moves: Moves, judge: StepJudge | None, prepared: dict[Hashable, Move] | None = None
    ) -> None:
        self._moves, self._judge, self.is_thorough = moves, judge, False
        self._known = {} if prepared is None else prepared
        self._dead_ends: dict[Hashable, ItemsView[int, Edge]] = {}

    def first_refused(self, move: Move) -> tuple[Step, Refusal] | None:
        """The step at which a move breaks a limit; None if it holds."""
        last = Action("wait", "")
        for step in move if self._judge else ():
            assert self._judge
            last = step.actions[-1] if step.actions else last
            if self._is_the_plans(step.state):
                continue
            if found := self._judge.refusal(step.state, self.is_thorough):
                return step, Refusal(last, *found)
        return None

    def preparations(
        self, state: PassingState, refused: list[Refused], is_hasty: bool
    ) -> Iterator[Move]:
        """The refused moves that can be prepared for. Settings alone wait for the switching.

        With `is_hasty`, one that could not be prepared for is not tried again with more load on.
        """
        if self._moves.awaits_period(state):
            return
        moves = [
            move for move, _, why in refused if why.check.element and why.check.kind != "supply"
        ]
        switches = any(map(switching, moves))
        for move in sorted(moves, key=lambda move: not switching(move)):
            running = tuple(kva is None for kva in move[-1].state.outputs)
            starts_none = running == tuple(kva is None for kva in state.outputs)
            if switches and starts_none and not switching(move):
                continue
            # A preparation may choose all settings, so it does not matter where they stand.
            starts = tuple(self._judge.starts) if self._judge else ()
            stands = state.formers, state.cold, state.needs, state.early
            wish = starts, *stands, running, switched(move)
            key, fed = (wish, state.closed), self._moves.graph.supply(state).feed.items()
            if is_hasty and wish in self._dead_ends and self._dead_ends[wish] <= fed:
                continue
            if key not in self._known and (key, state) not in self._known:
                prepared = self._prepared(state, move) or self._partly(state, move)
                self._known[(key, state) if prepared else key] = prepared
            if (key, state) in self._known:
                yield self._known[key, state]
            elif switching(move):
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
        firm = firm_outputs(self._judge.loadings, state, last) if switching(move) else {}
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
        goal = self._moves.goal
        found = Preparation(judge, [*live.values()], ders, goal).settings() if live else None
        if found is None:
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
            if steps and not self.first_refused(steps):
                return steps
        return []

    def _is_the_plans(self, state: PassingState) -> bool:
        """The plan's own state is the checker's to judge, under the plan's own rule."""
        return self._moves.is_goal(state) and not state.cold


def switching(move: Move) -> Move:
    """Its steps, less those that only set DERs' outputs, taps or capacitors."""
    return [step for step in move if not _only(step, ("set", *STEPPING))]


def switched(move: Move) -> Hashable:
    """What moves share that differ only in their settings."""
    return tuple(step.actions for step in switching(move) or move)


def _only(step: Step, verbs: tuple[str, ...]) -> bool:
    return bool(step.actions) and all(a.verb in verbs and not a.voltage_pu for a in step.actions)
