"""Seek the courses of a horizon that are hardest in AC, for a plan that spans several periods.

The problem's `Recourse.worst` turns a direction into a course of its own set. Directions come from
the feeder's make-up, and from the AC sensitivities of the limits that are nearest to binding.
"""

from collections.abc import Iterator
from itertools import zip_longest
from weakref import WeakKeyDictionary

import numpy as np

from feederproof.study.corners import corner_directions
from feederproof.study.scenarios import Scenarios
from feederproof.validation.adjoint import LoadSlopes
from feederproof.validation.checker import AcCheck, FeasibilityChecker
from feederproof.validation.controls import Tangent
from feederproof.validation.evaluator import LimitEvaluator
from feederproof.validation.plan_checker import PlanChecker

_TARGETS = 8  # limits of each state that are climbed toward
_OTHER_PERIODS = 1e-3  # their weight beside the one in which a limit is nearest, for a budget
_FAR = 100.0  # the weighted margin of a quantity that has no limit is beyond this
_STEP_KW = 1.0
Direction = tuple[np.ndarray, np.ndarray]  # by period, and by load or DER
_found: WeakKeyDictionary[LimitEvaluator, list[tuple[int, Direction]]] = WeakKeyDictionary()


def hard_courses(checker: PlanChecker, known: Scenarios) -> tuple[list[str], Scenarios]:
    """Named courses that are not among the `known` ones, whose first is the nominal."""
    recourse = checker.inputs.recourse
    assert recourse
    if recourse.worst is None:
        return [], known[:0]
    names, courses = [""] * len(known), known
    for finder in (_corners, _climbs):
        if found := dict(finder(checker, courses)):
            load, sun = map(np.array, zip(*found.values(), strict=True))
            names, courses = (
                [*names, *found],
                Scenarios.joined([courses, recourse.worst(load, sun)]),
            )
            parts = (courses.load, courses.available_kw)
            flat = np.hstack([a.reshape(len(courses), -1) for a in parts if a is not None])
            first = {row.round(9).tobytes(): k for k, row in reversed(list(enumerate(flat)))}
            keep = np.union1d(np.arange(len(known)), list(first.values()))
            names, courses = [names[k] for k in keep], courses[keep]
    return names[len(known) :], courses[len(known) :]


def corner_courses(checker: PlanChecker) -> Scenarios | None:
    """The courses that need no power flow to find; None if the problem cannot give them."""
    recourse = checker.inputs.recourse
    if recourse is None or recourse.worst is None:
        return None
    ways = (direction for _, direction in _corners(checker, recourse.nominal))
    return recourse.worst(*map(np.array, zip(*ways, strict=True)))


def _corners(checker: PlanChecker, known: Scenarios) -> Iterator[tuple[str, Direction]]:
    """Each corner of the loads under the least and the most sun; then turns and zigzags."""
    network, periods = checker.inputs.case.network, known.load.shape[1]
    every, sun = np.ones((periods, 1)), np.ones(len(network.ders))
    loads = corner_directions(network)
    for name, direction in loads.items():
        yield f"{name}, least sun", (every * direction, -every * sun)
        yield f"{name}, most sun", (every * direction, every * sun)
    time = np.arange(periods)[:, None]
    patterns = {
        "in the first half": np.where(time < periods / 2, 1, -1),
        "in odd periods": (-1) ** time,
    }
    for when, sign in patterns.items():
        for word, way in (("lean", 1), ("rich", -1)):
            yield f"{word} {when} only", (way * sign * loads["all loads high"], -way * sign * sun)


def _climbs(checker: PlanChecker, known: Scenarios) -> Iterator[tuple[str, Direction]]:
    """The k-th nearest limit of every state, in one course. A DER that is turned down hides the
    sun's effect, so each is also tried under the opposite sun."""
    waiting = [state for state in checker.states if state.evaluator not in _found]
    for state in waiting:
        seen = state.in_ac(known, "none")
        _found[state.evaluator] = list(_targets(state, known, seen))
    spans = [state.periods for state in checker.inputs.plan.states] or [slice(None)]
    shape, ders = known.load.shape[1:], len(checker.inputs.case.network.ders)
    for number, targets in enumerate(
        zip_longest(*(_found[s.evaluator] for s in checker.states)), 1
    ):
        load, sun, checks = np.zeros(shape), np.zeros((shape[0], ders)), []
        for state, span, target in zip(checker.states, spans, targets, strict=True):
            if target:
                load[span], sun[span] = target[1]
                checks.append(state.evaluator.checks[target[0]])
        name = f"climb {number} toward {checks[0]}" + " and others" * (len(set(checks)) > 1)
        yield name, (load, sun)
        yield f"{name}, with the opposite sun", (load, -sun)


def _targets(
    state: FeasibilityChecker, known: Scenarios, seen: AcCheck
) -> Iterator[tuple[int, Direction]]:
    evaluator, periods = state.evaluator, len(seen.points) // len(known)
    excess = np.nan_to_num(seen.excess, nan=-1.0).reshape(-1, len(known), periods)
    # A limit is as near as it would be if the known courses moved it twice as far.
    reach = (2 * excess.max(axis=1) - excess[:, 0]) * evaluator.weight[:, None]
    rows = np.flatnonzero(evaluator.soft & (len(known) > 1 or evaluator.case.uncertainty.zones > 0))
    rows = rows[reach[rows].max(axis=1) > -_FAR]
    rows = rows[np.argsort(-reach[rows].max(axis=1), kind="stable")]
    rows = evaluator.in_turns(rows)[: 20 * _TARGETS]
    if not len(rows):
        return
    period = int(reach[rows[0]].argmax())
    point, count = seen.points[[period]], len(evaluator.network.ders)
    by_load = LoadSlopes(evaluator, point).slopes(rows)
    nudged = point[[0] * (count + 1)]
    nudged.der_kva[np.arange(count), 1 + np.arange(count)] += _STEP_KW
    by_der = np.nan_to_num(Tangent.of(evaluator, evaluator.read_ac, nudged, _STEP_KW).slopes(rows))
    by_load += by_der @ _response(evaluator, seen, period, periods)
    distinct = {
        (slope > 0).tobytes() + (by_der[k] > 0).tobytes(): k
        for k, slope in reversed(list(enumerate(by_load)))
    }
    for k in sorted(distinct.values())[:_TARGETS]:
        weights = np.where(np.arange(periods) == reach[rows[k]].argmax(), 1, _OTHER_PERIODS)[
            :, None
        ]
        yield int(rows[k]), (weights * by_load[k], weights * by_der[k])


def _response(evaluator: LimitEvaluator, seen: AcCheck, period: int, periods: int) -> np.ndarray:
    """The kW that each follower adds for each load's multiplier, fitted to what was seen."""
    network, island_of = evaluator.network, evaluator.circuit.island_of
    islands = np.array([island_of[load.terminal.bus] for load in network.loads])
    kw, points = np.array([load.kw for load in network.loads]), np.s_[..., period::periods]
    response = np.zeros((len(network.ders), len(kw)))
    for k in evaluator.followers.tolist():
        own = kw * (islands == island_of[network.ders[k].terminal.bus])
        total, given = own @ seen.points.load[points], seen.points.der_kva[k].real[points]
        if total.var() > 1e-9:
            response[k] = own * np.cov(total, given, bias=True)[0, 1] / total.var()
    return response
