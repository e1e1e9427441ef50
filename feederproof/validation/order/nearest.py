"""The plan to settle for when no safe order reaches the one that was wanted."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from feederproof.study.plan import Plan, Setpoint
from feederproof.study.plan.operate import completed, defects
from feederproof.study.plan.switching import PassingState
from feederproof.validation.order.judge import StepJudge
from feederproof.validation.order.operations import STAGE, Action, Move, Step

_CANDIDATES = 4


class Nearest(NamedTuple):
    """A plan, and the safe steps that led to it."""

    plan: Plan
    way: Move


def nearest_plan(
    judge: StepJudge, visited: Mapping[PassingState, Move], wanted: Plan, out: Collection[str]
) -> Nearest | None:
    """Of the states that safe steps led to, the first that holds with the most load by priority."""
    sections = judge.graph.sections
    worth = np.bincount(sections.of_load, sections.load_kw * judge.case.priority, len(sections.kw))

    def served(state: PassingState) -> float:
        return round(sum(worth[k] for k in judge.graph.supply(state).root if k >= 0), 6)

    settled = (s for s in visited if s.needs == "nothing" and s.closed.isdisjoint(out))
    holding = [state for state in settled if not judge.reading(state, thorough=False).broken]
    for state in sorted(holding, key=served, reverse=True)[:_CANDIDATES]:
        if served(state) > 0 and not judge.reading(state).broken:
            plan = _as_plan(judge, state, wanted)
            if not defects(judge.case, plan):
                return Nearest(plan, [_ending_in(state, step) for step in visited[state]])
    return None


def _ending_in(last: PassingState, step: Step) -> Step:
    """The step, which no longer promises a further stage."""

    def renoted(action: Action) -> Action:
        if action.note == STAGE and action.element not in last.closed:
            return action._replace(note="what lies beyond stays dark")
        return action

    return Step(tuple(map(renoted, step.actions)), step.state)


def _as_plan(judge: StepJudge, state: PassingState, wanted: Plan) -> Plan:
    network, supply = judge.case.network, judge.graph.supply(state)
    dispatch = {}
    for der, section, kva in zip(
        network.ders, judge.graph.sections.of_der, state.outputs, strict=True
    ):
        if der.dispatchable and section in supply:
            dispatch[der.name] = Setpoint(kw=(kva or 0j).real, kvar=(kva or 0j).imag)
    for name, pu in state.formers:
        dispatch[name] = wanted.dispatch.get(name, Setpoint()).model_copy(update={"voltage_pu": pu})
    plan = Plan(
        open=tuple(line.name for line in network.switches if line.name not in state.closed),
        closed=tuple(line.name for line in network.switches if line.name in state.closed),
        failed=wanted.failed,
        grid_forming=tuple(sorted(name for name, _ in state.formers)),
        dispatch=dispatch,
        taps=dict(sorted(state.taps)),
        capacitors={name: on for name, on in sorted(state.capacitors) if on is not None},
    )
    return completed(judge.case, plan)
