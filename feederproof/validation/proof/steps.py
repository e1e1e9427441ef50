"""Prove the states that a switching order passes through."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from feederproof.study.period_set import Hull, Piece
from feederproof.study.plan.switching import PassingState
from feederproof.study.scenarios import Scenarios
from feederproof.study.uncertainty import BudgetSet
from feederproof.validation.checker import NO_SOLUTION, FeasibilityChecker
from feederproof.validation.handover import Handover
from feederproof.validation.order.judge import Loadings, StepJudge
from feederproof.validation.order.operations import KEPT, SCHEDULED
from feederproof.validation.points import Points
from feederproof.validation.proof.following import prove_following, prove_operated, shifted
from feederproof.validation.proof.periods import Direction, PeriodProof, directions
from feederproof.validation.proof.policy import prove_redispatched
from feederproof.validation.proof.powers import PowerSet
from feederproof.validation.proof.state import LOOSE, StateProof

_REORDERS = 3
_SMALL_NODES = 2000


class OpenStep(NamedTuple):
    """A step that is not proved, and why. `fault` says so if it is unsafe at some loading.

    With a schedule, `ways` lead to the courses at which it may be.
    """

    reason: str
    fault: str = ""
    ways: tuple[Direction, ...] = ()


def prove_steps(
    handover: Handover, periods: Sequence[Sequence[PeriodProof]]
) -> tuple[Handover, dict[int, OpenStep]]:
    """The steps that stay open, by number; and the handover that they belong to.

    With a schedule, the orders are sought again on the courses that the proof found hardest.
    """
    steps, recourse = open_steps(handover, periods), handover.checker.inputs.recourse
    for _ in range(_REORDERS):
        ways = [way[1:] for step in steps.values() for way in step.ways]
        if not (ways and recourse and recourse.worst):
            break
        count = recourse.nominal.load.shape[1]
        load, sun = (
            np.array(each)[:, None].repeat(count, axis=1) for each in zip(*ways, strict=True)
        )
        worst = Scenarios.joined([*filter(None, [handover.worst]), recourse.worst(load, sun)])
        before, handover = handover, replace(handover, worst=worst)
        if handover.order_failures:
            return handover, {}
        steps = open_steps(handover, periods)  # a start may be worse on those courses too
        if [order.steps for order in handover.orders] == [order.steps for order in before.orders]:
            break
    return handover, steps


def open_steps(
    handover: Handover, periods: Sequence[Sequence[PeriodProof]] = ()
) -> dict[int, OpenStep]:
    """The steps after which some limit is not proved to hold, or to be no worse than at first.

    With a schedule, an order is carried out in the first of its state's `periods`. In a timeline
    it begins in the period before.
    """
    number, found = 0, {}
    for k, order in enumerate(handover.orders):
        judge, states = order.judge, [step.state for step in order.steps]
        key = partial(_key, judge)
        known = {key(start): OpenStep("") for start in judge.starts}
        if states and not states[-1].cold:  # the plan's own state, once its DERs run as planned
            last = states.pop()
            if periods or last.needs == handover.checker.inputs.needs:
                known[key(last)] = OpenStep("")
        by_circuit: dict[Hashable, dict[Hashable, PassingState]] = {}
        for state in (state for state in states if key(state) not in known):
            circuit = key(replace(state, cold=frozenset(), outputs=(), needs="nothing"))
            by_circuit.setdefault(circuit, {})[key(state)] = state
        for own in by_circuit.values():
            held = {at: s for at, s in own.items() if s.needs == "nothing" and not periods}
            if len(held) > 1 and _held(judge, list(held.values())).proved:
                known |= dict.fromkeys(held, OpenStep(""))
            for at, state in own.items():
                if at not in known and periods:
                    known[at] = _scheduled(judge, state, periods[k][0], periods[k - 1][-1])
                elif at not in known:
                    known[at] = _unscheduled(judge, state)
        for at, step in enumerate(order.steps):
            number += len(step.actions)
            if at < len(states) and known[key(step.state)].reason:
                found[number] = known[key(step.state)]
    return found


def _key(judge: StepJudge, state: PassingState) -> Hashable:
    return judge.key(state), state.leaving


def _loose(checker: FeasibilityChecker) -> float:
    """The gap that is worth a slower proof. On a large feeder it is dear, for each step."""
    return LOOSE * max(len(checker.evaluator.circuit) / _SMALL_NODES, 1)


def _held(judge: StepJudge, states: Sequence[PassingState]) -> StateProof:
    """One proof for states of one circuit, which differ only in their outputs and cold load."""
    checker, loads = judge.checker(states[0]), judge.case.uncertainty
    whole, ders = Loadings(np.ones((len(loads.nominal), 1))), judge.case.network.ders
    points = [judge.points(checker, state, whole) for state in states]
    slopes = np.zeros((len(ders), len(loads.nominal)), dtype=complex)
    hull = Hull(loads, tuple(Piece(p.load[:, 0], p.der_kva[:, 0], slopes) for p in points))
    # The study holds PV to its least. Until a step turns it down to that, it follows the sun.
    pv, kw = judge.case.study.uncertainty.pv, np.max([p.der_kva.real[:, 0] for p in points], axis=0)
    least, rated = np.reshape([(d.max_kw, min(d.rated_kw, d.kva)) for d in ders], (-1, 2)).T
    sunny = np.column_stack([least - kw, np.clip(rated - kw, 0, pv * kw)])
    hull = shifted(hull, sunny * (pv > 0) * (kw > least + 1e-6)[:, None])
    effort, leeway = judge.case.study.validation.proof_effort, judge.leeway(states[0])
    return prove_operated(
        checker.evaluator, hull, points[0], effort=effort, leeway=leeway, loose=_loose(checker)
    )


def _unscheduled(judge: StepJudge, state: PassingState) -> OpenStep:
    checker, loads = judge.checker(state), judge.case.uncertainty
    point = judge.points(checker, state, Loadings(np.ones((len(loads.nominal), 1))))
    cold = point.load[:, 0]
    if state.needs == "redispatch" and len(checker.controls):
        start = judge.operated(checker, state, Loadings(loads.nominal[:, None]))
        proof = _redispatched(checker, start, _scaled(loads, cold[None]), judge.leeway(state))
    elif state.needs == "rule":
        rule, leeway = judge.under_rule(checker, state), judge.leeway(state)
        proof = prove_following(
            checker.evaluator, point, rule, loads, leeway=leeway, loose=_loose(checker)
        )
    else:
        proof = _held(judge, [state])
    if proof.proved:
        return OpenStep("")
    hardest = (each.load[:, 0] / cold for each in proof.hardest.values())
    broken = judge.broken_at(state, Loadings(np.column_stack([loads.nominal, *hardest])))
    check = max(broken, key=lambda each: broken[each], default=None)
    fault = f"{check} is exceeded by {broken[check]:.2g} at a loading of the set" if check else ""
    fault = (
        "the power flow finds no solution at a loading of the set"
        if check == NO_SOLUTION
        else fault
    )
    return OpenStep(proof.reason, fault)


def _scheduled(
    judge: StepJudge, state: PassingState, first: PeriodProof, before: PeriodProof
) -> OpenStep:
    """The DERs that keep to the schedule of the state's period do all that they may in it.

    One that keeps its output from the period `before` gives anything within its bounds there.
    """
    checker, leeway, period = (
        judge.checker(state),
        judge.leeway(state),
        before if state.early else first,
    )
    evaluator, earlier = checker.evaluator, judge.loadings.before
    # The hull does not say at which of its points a store is full. The rule sees to that.
    guarded = {d.name for d in compress(evaluator.network.ders, period.guarded)}
    for k in np.flatnonzero(evaluator.kind == "energy_min"):
        leeway[k] = np.inf if earlier or evaluator.checks[k].element in guarded else leeway[k]
    given = _at_ends(first)
    ruled = (SCHEDULED, KEPT) if state.early else (SCHEDULED,)
    kept = np.array([kva in ruled for kva in state.outputs], dtype=bool)
    if earlier:
        assert before.proof.bounds
        kva = before.proof.bounds.der_kva
        box = [side(kva.real, axis=1) + 1j * side(kva.imag, axis=1) for side in (np.min, np.max)]
        ends = replace(_at_ends(before), pickup=earlier.pickup)
        given = replace(
            given, before=ends if state.early else replace(ends, der_kva=np.column_stack(box))
        )
        # What nobody dispatches may be live here, and dark in the period's own state.
        dispatched = np.array([der.dispatchable for der in evaluator.network.ders], dtype=bool)
        kept &= dispatched | period.ends.der_kva.any(axis=1)
    own = judge.points(checker, state, given)
    hull = period.hull.altered(own.load[:, 0], kept, own.der_kva[:, 0])
    # A set-point on the way is met only as far as the sun allows.
    short = np.minimum(own.windows["kw"][1][:, :1] - own.der_kva.real[:, :1], 0)
    hull = shifted(hull, (own.der_kva - own.der_kva[:, :1] + short * [0, 1]) * ~kept[:, None])
    effort = judge.case.study.validation.proof_effort
    proof = prove_operated(
        evaluator, hull, own, effort=effort, leeway=leeway, loose=_loose(checker)
    )
    if not proof.proved and state.needs == "redispatch" and len(checker.controls):
        # A policy leaves the sun out: it asks no more of a DER than the least that it may have.
        fixed = np.setdiff1d(np.arange(len(kept)), checker.controls.followers)
        if not _moving(hull, own)[fixed].any():
            loads = _scaled(period.within.loads, np.array([p.forecast for p in hull.pieces]))
            start = checker.redispatched(own.with_load(loads.nominal[:, None]))
            if _redispatched(checker, start, loads, leeway).proved:
                return OpenStep("")
    return OpenStep(proof.reason, ways=tuple(directions(period.within.loads, hull, proof)))


def _at_ends(period: PeriodProof) -> Loadings:
    """The whole of each load, under the least and the most sun."""
    sun = period.within.available_kw
    most_kw = None if sun is None else np.column_stack([sun.low, sun.high])
    return Loadings(np.ones(period.ends.load.shape), period.ends.der_kva, most_kw)


def _redispatched(
    checker: FeasibilityChecker, start: Points, loads: BudgetSet, leeway: np.ndarray
) -> StateProof:
    # The judge leaves a follower's own limits to the dispatch, but a policy must keep them.
    leeway = np.where(checker.evaluator.soft, leeway, 0)
    return prove_redispatched(checker.controls, start, loads, leeway, _loose(checker))


def _moving(hull: Hull, point: Points) -> np.ndarray:
    """Which DERs' outputs vary."""
    return PowerSet(hull, point).radius[len(point.load) :].reshape(2, -1).any(axis=0)


def _scaled(loads: BudgetSet, forecasts: np.ndarray) -> BudgetSet:
    """A set that holds this one times any of the rows: a box, unless they are all alike."""
    nominal, low, high = (forecasts * each for each in (loads.nominal, loads.low, loads.high))
    if (forecasts == forecasts[0]).all():
        return replace(loads, nominal=nominal[0], low=low[0], high=high[0])
    ends = np.vstack([nominal, low, high])
    return BudgetSet.box(ends.min(axis=0), ends.max(axis=0))
