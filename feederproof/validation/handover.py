"""Settle what a plan hands over: set-points, else a rule, else redispatch; and its steps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from feederproof.study.plan import NEEDS, DerRule, Needs, Plan, Setpoint
from feederproof.study.plan.states import plan_defects
from feederproof.study.scenarios import Scenarios
from feederproof.validation.batches import BATCH_POINTS
from feederproof.validation.courses import corner_courses
from feederproof.validation.order import Guidance, Order, safe_order
from feederproof.validation.order.judge import Loadings
from feederproof.validation.order.period_change import least_kw, paired
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.points import Points
from feederproof.validation.rule import RuleProposer
from feederproof.validation.search import hard_points

_STREAM = 3  # of the study's seed; neither the trial nor the verdict draws from it
_SAMPLES = 40
_FITS = 3  # of one kind of rule, each to the points at which the last one failed too
_SECOND_CHANCES = 2  # for set-points or a rule, after a trial or a verdict fails them
_ENVELOPE_DAYS = 500
_STEP_DAYS = 20  # sampled, besides the hard ones, for the steps of a plan with a schedule


def _unhurried() -> float:
    return math.inf


@dataclass(frozen=True, eq=False)
class Handover:
    """`checker` judges the plan as it is handed over. `worst` holds its solver's hard scenarios."""

    checker: PlanChecker
    worst: Scenarios | None
    extra: Sequence[Scenarios]
    failed: tuple[Scenarios, ...] = ()  # where the ways that were chosen before it failed
    time_left: Callable[[], float] = _unhurried  # for the search of its orders
    guidance: Guidance | None = None

    @property
    def needs(self) -> Needs:
        """The most that any state or step asks of the DERs."""
        return max([self.checker.inputs.needs, *(o.needs for o in self.orders)], key=NEEDS.index)

    @cached_property
    def defects(self) -> list[str]:
        """What is wrong with the plan's own states, whatever the loads do."""
        return plan_defects(self.checker.inputs.case, self.checker.inputs.plan)

    @cached_property
    def orders(self) -> list[Order]:
        """The judged steps to each state."""
        case, states = self.checker.inputs.case, self.checker.states
        needs = {"needs": self.checker.inputs.needs}
        plans = [state.inputs.plan.model_copy(update=needs) for state in states]
        return [
            safe_order(case, plan, before, self._loadings(number), self.time_left, self.guidance)
            for number, (plan, before) in enumerate(zip(plans, [None, *plans], strict=False))
        ]

    @property
    def order_failures(self) -> list[str]:
        """Why some state cannot be reached safely."""
        several = len(self.orders) > 1
        return [
            f"State {number}: " * several + order.failure
            for number, order in enumerate(self.orders, 1)
            if order.failure
        ]

    @cached_property
    def _days(self) -> Scenarios:
        checker = self.checker
        days = checker.sample(_rng(checker), _STEP_DAYS)
        return Scenarios.joined(
            [checker.nominal, *filter(None, [self.worst, corner_courses(checker)]), days]
        )

    def _loadings(self, number: int) -> Loadings | None:
        """With a schedule, the steps are taken as the first period of their state begins."""
        case, recourse = self.checker.inputs.case, self.checker.inputs.recourse
        if recourse is None:
            return None
        start = _starts(self.checker.inputs.plan)[number]
        now = self._in_period(number, start)
        if not (number and case.timeline):
            return now
        shed = set(self.checker.states[number - 1].inputs.plan.shed_loads)
        dark = np.array([load.name in shed for load in case.network.loads], dtype=bool)
        least = least_kw(case.network.ders, self._der_kw[:, :start], recourse.step_h)
        pickup = np.where(dark, case.timeline.cold_load, 1.0)
        before = replace(self._in_period(number - 1, start - 1), least_kw=least, pickup=pickup)
        return paired(before, replace(now, least_kw=least), len(self._days) - _STEP_DAYS)

    def _in_period(self, number: int, period: int) -> Loadings:
        points = self._points[number]
        within = period - _starts(self.checker.inputs.plan)[number]
        own = np.s_[:, within :: len(points) // len(self._days)]
        most = self._days.available_kw
        most_kw = None if most is None else most[:, period].T
        timeline = self.checker.inputs.case.timeline
        forecast = timeline.load[period] if timeline else None
        return Loadings(points.load[own], points.der_kva[own], most_kw, forecast, period=period)

    @cached_property
    def _points(self) -> list[Points]:
        return [state.proposer.propose(self._days) for state in self.checker.states]

    @cached_property
    def _der_kw(self) -> np.ndarray:
        assert self.checker.inputs.recourse
        return self.checker.inputs.recourse.operate(self._days).der_kva.real


_settled: WeakKeyDictionary[PlanChecker, Handover] = WeakKeyDictionary()


def hand_over(
    checker: PlanChecker,
    worst: Scenarios | None,
    extra: Sequence[Scenarios] = (),
    time_left: Callable[[], float] = _unhurried,
    guidance: Guidance | None = None,
) -> Handover:
    """The way of running the DERs that asks least, and holds at the hard points and at `extra`.

    A plan that says what it needs is taken at its word. A checker is settled only once.
    """
    if checker not in _settled:
        chosen = _least_needed(checker, worst, extra)
        _settled[checker] = Handover(
            chosen, worst, tuple(extra), time_left=time_left, guidance=guidance
        )
    return _settled[checker]


def escalate(checker: PlanChecker, failing: Scenarios) -> Handover | None:
    """Settle again, after the way that was chosen failed at these points.

    The last resort is free redispatch. None means that nothing more is allowed.
    """
    handover, given = _settled[checker], checker.inputs.plan
    if handover.checker.inputs.needs == "redispatch" or given.needs or given.rule:
        return None
    if not _can_move(checker):
        return None
    failed = (*handover.failed, failing)
    if len(failed) > _SECOND_CHANCES:
        plan = handover.checker.inputs.plan.model_copy(update={"rule": ()})
        chosen = checker.needing("redispatch", plan)
    else:
        chosen = _least_needed(checker, handover.worst, [*handover.extra, *failed])
    _settled[checker] = replace(handover, checker=chosen, failed=failed)
    return _settled[checker]


def _can_move(checker: PlanChecker) -> bool:
    return bool(checker.inputs.recourse) or any(len(s.proposer.controls) for s in checker.states)


def _rng(checker: PlanChecker) -> np.random.Generator:
    return np.random.default_rng((checker.inputs.case.study.validation.seed, _STREAM))


def _least_needed(
    checker: PlanChecker, worst: Scenarios | None, extra: Sequence[Scenarios]
) -> PlanChecker:
    plan = checker.inputs.plan
    if plan.needs or plan.rule or not _can_move(checker):
        return checker.needing(plan.needs or ("rule" if plan.rule else "nothing"))
    plan = _with_setpoints(checker, list(_within_ranges(checker)))
    held = checker.needing("nothing", plan)
    if checker.inputs.recourse:
        extra = [*extra, _envelope(checker, worst)]
    known, holds = _tried(held, worst, extra)
    if holds:
        return held
    for sloped in (False, True):
        for _ in range(_FITS):
            if not (rule := _fitted(held, known, sloped)):
                break
            if sloped or plan.schedule:
                candidate = checker.needing("rule", plan.model_copy(update={"rule": tuple(rule)}))
            else:
                candidate = checker.needing("nothing", _with_setpoints(held, rule))
            more, holds = _tried(candidate, worst, [known])
            if holds:
                return candidate
            known = more
    return checker.needing("redispatch", plan)


def _envelope(checker: PlanChecker, worst: Scenarios | None) -> Scenarios:
    """The richest and the poorest value of every period at once.

    The solver's hard days are hard for its own dispatch, and spend their budget on few periods.
    These two may lie outside the set, so they can only make the plan ask for more.
    """
    rng = _rng(checker)
    parts = [*filter(None, [worst]), checker.nominal]
    for _ in range(_ENVELOPE_DAYS // _SAMPLES):
        days = Scenarios.joined([*parts, checker.sample(rng, _SAMPLES)])

        def ends(values: np.ndarray | None, rich: int) -> Any:
            return None if values is None else np.array([values.min(0), values.max(0)])[::rich]

        parts = [
            Scenarios(ends(days.load, -1), ends(days.available_kw, 1), ends(days.stored_kwh, 1))
        ]
    return parts[0]


def _tried(
    checker: PlanChecker, worst: Scenarios | None, extra: Sequence[Scenarios]
) -> tuple[Scenarios, bool]:
    """The hard points for this way of running the DERs, the nominal first; and if all hold."""
    rng = _rng(checker)
    hard = hard_points(checker, worst, rng)[1]
    scenarios = Scenarios.joined([hard, *extra, checker.sample(rng, _SAMPLES)])
    size = max(BATCH_POINTS // scenarios.load.shape[1], 1)
    parts = (scenarios[start : start + size] for start in range(0, len(scenarios), size))
    return scenarios, all(checker.in_ac(part, "none")[0].feasible.all() for part in parts)


def _starts(plan: Plan) -> list[int]:
    return [state.start for state in plan.states] or [0]


def _fitted(held: PlanChecker, scenarios: Scenarios, sloped: bool) -> list[DerRule]:
    """A rule for the whole plan; none if some state has none."""
    rule = []
    for state, start in zip(held.states, _starts(held.inputs.plan), strict=True):
        assert isinstance(state.proposer, RuleProposer)
        if (rows := state.proposer.fitted(scenarios, sloped)) is None:
            return []
        rule += [row.model_copy(update={"period": row.period + start}) for row in rows]
    return rule


def _within_ranges(checker: PlanChecker) -> Iterator[DerRule]:
    """The followers whose set-point is missing or out of range, at the nearest one in range."""
    case, plan = checker.inputs.case, checker.inputs.plan
    for state, start in zip(checker.states, _starts(plan), strict=True):
        if checker.inputs.recourse:
            return
        proposer = state.needing("redispatch", state.inputs.plan).proposer
        der_kva = proposer.planned(checker.nominal).der_kva[:, 0]
        for k in proposer.controls.followers.tolist():
            name, kva = case.network.ders[k].name, complex(np.round(der_kva[k], 6))
            point = state.inputs.plan.dispatch.get(name)
            if point is None or abs(kva - complex(point.kw, point.kvar)) > 1e-4:
                yield DerRule(der=name, period=start, load_kw=0, kw=kva.real, kvar=kva.imag)


def _with_setpoints(checker: PlanChecker, rule: list[DerRule]) -> Plan:
    """The checker's plan with a rule of no gains as its set-points."""
    plan = checker.inputs.plan

    def dispatch(start: int) -> dict[str, Setpoint]:
        return {r.der: Setpoint(kw=r.kw or 0.0, kvar=r.kvar) for r in rule if r.period == start}

    states = tuple(
        state.model_copy(update={"dispatch": state.dispatch | dispatch(state.start)})
        for state in plan.states
    )
    return plan.model_copy(update={"dispatch": plan.dispatch | dispatch(0), "states": states})
