"""Try a plan on a few hard points, and measure how far the linear model is from AC there."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from feederproof.study.limits import Check
from feederproof.study.plan import Needs, Plan
from feederproof.study.scenarios import Scenarios
from feederproof.validation.batches import BATCH_POINTS
from feederproof.validation.checker import AcCheck
from feederproof.validation.evaluator import LimitEvaluator
from feederproof.validation.handover import escalate, hand_over
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.search import hard_points

_TRIAL = 2  # the seed's stream for repair; the verdict never draws from it
_SAMPLES = 100
_FAILING = 4


@dataclass(frozen=True, eq=False)
class Trial:
    """By check: the worst `excess` in AC, and the `error` by which AC exceeds LinDist3Flow there.

    `unsolved` says that AC had no solution at some point. `finding` is the worst failure, in words,
    and `failing` holds the few worst. `needs` is what the plan asks of its DERs, and `unreachable`
    says that its states hold, but that no safe switching order leads to them.
    """

    passed: bool
    excess: dict[Check, float]
    error: dict[Check, float]
    unsolved: bool
    finding: str
    failing: Scenarios
    needs: Needs = "redispatch"
    unreachable: bool = False
    unreached: tuple[int, ...] = ()  # those states
    nearest: Plan | None = None  # that safe steps did lead to
    spare_operations: int = 0  # of switches, that a later step undoes


class _WorstExcess:
    """Each check's worst excess in one state so far, and the linear model's error there."""

    def __init__(self, evaluator: LimitEvaluator) -> None:
        self._evaluator, count = evaluator, len(evaluator.checks)
        self._top, self._error = np.full(count, -np.inf), np.zeros(count)

    def add(self, seen: AcCheck) -> None:
        evaluator, ac = self._evaluator, np.nan_to_num(seen.excess, nan=-np.inf)
        linear = evaluator.excess(evaluator.read_linear(seen.points), seen.points)
        at = np.arange(len(ac)), ac.argmax(axis=1)
        self._error = np.where(ac[at] > self._top, ac[at] - linear[at], self._error)
        self._top = np.maximum(self._top, ac[at])

    def __iter__(self) -> Iterator[tuple[Check, float, float]]:
        for k in np.flatnonzero(self._evaluator.soft & (self._top > -100)).tolist():
            yield self._evaluator.checks[k], float(self._top[k]), float(self._error[k])


def try_plan(
    checker: PlanChecker,
    worst: Scenarios | None,
    extra: list[Scenarios],
    attempt: int,
    time_left: Callable[[], float] = lambda: math.inf,
) -> Trial:
    """Judge without Ipopt, so a point that is merely hard to settle counts against the plan.

    The plan is judged as it would be handed over, and if it holds, so are its switching steps.
    """
    handover = hand_over(checker, worst, extra, time_left)
    trial = _try_states(handover.checker, worst, extra, attempt)
    while not trial.passed and (freer := escalate(checker, trial.failing)):
        handover = freer
        trial = _try_states(handover.checker, worst, extra, attempt)
    if not trial.passed:
        return trial
    if failures := handover.order_failures:
        finding = f"cannot be reached. {failures[0].removesuffix('.')}"
        states = tuple(k for k, order in enumerate(handover.orders) if order.failure)
        trial = replace(trial, passed=False, finding=finding, unreachable=True, unreached=states)
        nearest = handover.orders[0].nearest
        return replace(trial, nearest=nearest.plan if nearest else None)
    spare = sum(order.spare_operations for order in handover.orders)
    return replace(trial, needs=handover.needs, spare_operations=spare)


def _try_states(
    checker: PlanChecker, worst: Scenarios | None, extra: list[Scenarios], attempt: int
) -> Trial:
    rng = np.random.default_rng((checker.inputs.case.study.validation.seed, _TRIAL, attempt))
    names, hard = hard_points(checker, worst, rng)
    periods = hard.load.shape[1]
    scenarios = Scenarios.joined([hard, *extra, checker.sample(rng, max(_SAMPLES // periods, 8))])
    tops = [_WorstExcess(state.evaluator) for state in checker.states]
    stores: dict[Check, float] = {}
    size, failures, unsolved = max(BATCH_POINTS // periods, 1), [], False
    for start in range(0, len(scenarios), size):
        part = scenarios[start : start + size]
        found, seen = checker.in_ac(part, "none")
        for top, each in zip(tops, seen, strict=True):
            unsolved |= bool(np.isnan(each.excess).any())
            top.add(each)
        for check, values in checker.coupled_excess(part, [each.readings for each in seen]).items():
            stores[check] = float(np.fmax.reduce(values, initial=stores.get(check, -np.inf)))
        failures += [
            (np.nan_to_num(found.margin[k]), start + k, found.check[k])
            for k in np.flatnonzero(~found.feasible).tolist()
        ]
    excess, errors = dict[Check, float](), dict[Check, float]()
    for check, value, error in chain(*tops):
        if value > excess.get(check, -np.inf):
            excess[check], errors[check] = value, error
    for check, value in stores.items():
        if value > 0:
            excess[check], errors[check] = value, 0.0
    finding = f"holds at all {len(scenarios)} trial points"
    if failures:
        margin, k, check = min(failures)
        place = names[k] if k < len(names) else "a sample"
        what = f"{check} is exceeded by {-margin:.4f}" if check.element else "AC has no solution"
        finding = f"fails at {len(failures)} of {len(scenarios)} trial points: {what} ({place})"
    failing = scenarios[np.array([k for _, k, _ in sorted(failures)[:_FAILING]], dtype=int)]
    return Trial(not failures, excess, errors, unsolved, finding, failing, checker.inputs.needs)
