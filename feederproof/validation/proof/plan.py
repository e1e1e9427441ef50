"""The proof of a whole plan, as it is handed over, and what a result says of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from feederproof.study.limits import Check
from feederproof.study.plan.states import by_state
from feederproof.study.scenarios import Recourse, Scenarios
from feederproof.study.solution import Table
from feederproof.study.uncertainty import BudgetSet
from feederproof.validation import replay
from feederproof.validation.checker import NO_SOLUTION, FeasibilityChecker
from feederproof.validation.evaluator import TOLERANCE, LimitEvaluator
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.points import Readings
from feederproof.validation.proof.cell import escape
from feederproof.validation.proof.errors import Unproved
from feederproof.validation.proof.following import prove_following
from feederproof.validation.proof.limits import UNLIMITED
from feederproof.validation.proof.periods import (
    PeriodProof,
    directions,
    linked_excess,
    prove_periods,
)
from feederproof.validation.proof.policy import prove_redispatched
from feederproof.validation.proof.splitting import contains
from feederproof.validation.proof.state import StateProof, contradicted, judged, side_by_side
from feederproof.validation.rule import RuleProposer

StateBounds = tuple[tuple[Readings, ...], ...]  # by state and period; none where none apply
_POLICY_POINTS = 20  # vertices, and as many samples
_COURSES = 8
_NEARLY, _FINE = 0.05, 1e-3  # hours at rated kW that finer bounds may win; and their gap


@dataclass(frozen=True, eq=False)
class PlanProof:
    """A proof for each of the checker's states. With a schedule, `periods` has those of each
    state's periods, and `linked` bounds the excess of each limit that spans periods."""

    states: tuple[StateProof, ...]
    periods: Sequence[Sequence[PeriodProof]] = ()
    linked: dict[Check, float] = field(default_factory=dict)

    @property
    def reason(self) -> str:
        """Why the plan is not proved; empty if it is."""
        proofs = [each.proof for state in self.periods for each in state] or self.states
        for number, proof in enumerate(proofs, 1):
            if proof.reason:
                alike = all(other.reason == proof.reason for other in proofs)
                place = f"in {'period' if self.periods else 'state'} {number}, "
                return place * (not alike) + proof.reason
        for check, excess in self.linked.items():
            if not excess <= TOLERANCE:
                return f"over the periods, {check} stays open, by {excess:.2g}"
        return ""

    @property
    def bounds(self) -> StateBounds:
        """What every sample's readings must keep to, where it has the proof's dispatch."""
        proofs = [[each.proof for each in state] for state in self.periods]
        return tuple(
            tuple(each.bounds for each in state if each.bounds and not each.policy)
            for state in proofs or ([state] for state in self.states)
        )

    def with_hard_points(
        self, checker: PlanChecker, names: list[str], hard: Scenarios
    ) -> tuple[list[str], Scenarios]:
        """These named scenarios, then those that the proof found hardest."""
        if checker.inputs.recourse:
            more_names, more = self._hard_courses(checker.inputs.recourse)
            return [*names, *more_names], Scenarios.joined([hard, *more])
        known, found = {load.tobytes() for load in hard.load[:, 0]}, {}
        for number, state in enumerate(self.states, 1):
            for check, point in state.hardest.items():
                if (load := point.load[:, 0]).tobytes() not in known:
                    known.add(load.tobytes())
                    place = f" in state {number}" * (len(self.states) > 1)
                    what = "voltage collapse" if check == NO_SOLUTION else check
                    found[f"the proof's worst for {what}{place}"] = load
        if not found:
            return names, hard
        snapshots = Scenarios.snapshots(np.array(list(found.values())))
        return [*names, *found], Scenarios.joined([hard, snapshots])

    def _hard_courses(self, recourse: Recourse) -> tuple[list[str], list[Scenarios]]:
        """The k-th hardest point of every period, in one course of the problem's own set."""
        periods = [each for state in self.periods for each in state]
        ways = [list(directions(p.within.loads, p.packed, p.proof))[:_COURSES] for p in periods]
        count = max(map(len, ways), default=0)
        if not (count and recourse.worst):
            return [], []
        load = np.zeros((count, *recourse.nominal.load.shape[1:]))
        sun = np.zeros((count, len(ways), len(periods[0].ends.der_kva)))
        checks: list[list[Check]] = [[] for _ in range(count)]
        for period, own in enumerate(ways):
            for k, (check, load[k, period], sun[k, period]) in enumerate(own):
                checks[k].append(check)
        names = [
            f"the proof's worst {k}, for {own[0]}" + " and others" * (len(set(own)) > 1)
            for k, own in enumerate(checks, 1)
        ]
        return names, [recourse.worst(load, sun)]

    def cross_checked(self, escapes: Sequence[tuple[float, float]]) -> "PlanProof":
        """The proof, unless some batch left its bounds in our AC or in OpenDSS."""
        ours, theirs = np.max(escapes, axis=0)
        if ours > TOLERANCE:
            return PlanProof((contradicted("a sample", ours),) * len(self.states))
        if theirs > replay.TOLERANCE:
            return PlanProof((contradicted("a point in OpenDSS", theirs),) * len(self.states))
        return self

    def fields(self, checker: PlanChecker) -> dict[str, Any]:
        """The proof's part of a `Validation`, if the plan passes."""
        found: dict[str, Any] = {
            "ac_proof": "not_proved" if self.reason else "proved",
            "ac_proof_reason": self.reason,
        }
        bounds = [state.bounds for state in self.states if state.bounds is not None]
        if len(bounds) < len(self.states):
            return found
        volts = np.concatenate([each.volts.ravel() for each in bounds])
        rated = (len(state.evaluator.currents.names) for state in checker.states)
        shares = np.concatenate([b.phasors[:n].ravel() for b, n in zip(bounds, rated, strict=True)])
        if volts.size:
            found |= {"proved_min_pu": -_up(-volts.min()), "proved_max_pu": _up(volts.max())}
        return found | {"proved_max_loading": _up(shares.max()) if shares.size else None}

    def tables(self, checker: PlanChecker) -> dict[str, Table]:
        """`proof`, with each limit's proved bound and margin, if there are bounds."""
        if any(state.bounds is None for state in self.states):
            return {}
        pairs = zip(checker.states, self.states, strict=True)
        tables = [_table(state.evaluator, proof) for state, proof in pairs]
        for check, excess in self.linked.items():
            row = check.kind, check.element, "all periods", None, _margin(excess)
            for column, value in zip(tables[-1].values(), row, strict=True):
                column.append(value)
        return {"proof": by_state(tables)}


def prove_plan(checker: PlanChecker) -> PlanProof:
    """Prove each state over its set, with tight margins."""
    case, count = checker.inputs.case, len(checker.states)
    if not case.study.validation.proof:
        return PlanProof((StateProof("validation.proof is false"),) * count)
    if checker.inputs.recourse is None:
        return PlanProof(tuple(prove_as_run(s, case.uncertainty, True) for s in checker.states))
    try:
        proof = _over_periods(checker, prove_periods(checker))
        only_linked = proof.reason and all(state.proved for state in proof.states)
        if only_linked and checker.inputs.recourse.is_rule and max(proof.linked.values()) < _NEARLY:
            proof = _over_periods(checker, prove_periods(checker, _FINE))
    except Unproved as error:
        return PlanProof((StateProof(str(error)),) * count)
    return proof


def _over_periods(checker: PlanChecker, periods: list[list[PeriodProof]]) -> PlanProof:
    states = []
    for state, own in zip(checker.states, periods, strict=True):
        bounds = side_by_side([each.proof.bounds for each in own if each.proof.bounds])
        excess = np.max(
            [each.proof.excess for each in own if each.proof.excess is not None], axis=0
        )
        states.append(judged(state.evaluator, bounds, excess, {}))
    return PlanProof(tuple(states), periods, linked_excess(checker, periods))


def prove_as_run(state: FeasibilityChecker, uncertainty: BudgetSet, thorough: bool) -> StateProof:
    """Prove a state with no schedule over a set of loads, with its DERs run as its checker does."""
    assert state.inputs.recourse is None
    if len(state.controls):
        point = state.in_ac(state.proposer.nominal, "none").points
        proof = prove_redispatched(state.controls, point, uncertainty)
        return _replayed(state.evaluator, proof, uncertainty) if thorough else proof
    rule = state.proposer if isinstance(state.proposer, RuleProposer) else None
    whole = Scenarios.snapshots(np.ones(len(uncertainty.nominal)))
    point = rule.held(whole) if rule else state.proposer.propose(whole)
    return prove_following(state.evaluator, point, rule, uncertainty, thorough=thorough)


def furthest_outside(
    checker: PlanChecker, bounds: StateBounds, scenarios: Scenarios, by_state: Sequence[Readings]
) -> float:
    """How far the first scenarios' readings lie outside the bounds, of those in the set.

    A plan with a schedule has no scenarios but those of its own set.
    """
    if not any(bounds):
        return 0.0
    counted: np.ndarray | bool = True
    if checker.inputs.recourse is None:
        count = len(by_state[0].served_kw)
        counted = contains(checker.inputs.case.uncertainty, scenarios.load[:count, 0])
    return max(
        escape(proved, _columns(readings, slice(k, None, len(own))), state.evaluator.kva, counted)
        for state, own, readings in zip(checker.states, bounds, by_state, strict=True)
        for k, proved in enumerate(own)
    )


def _columns(readings: Readings, at: slice) -> Readings:
    parts = (None if values is None else values[..., at] for values in vars(readings).values())
    return Readings(*parts)  # type: ignore[arg-type]


def _replayed(evaluator: LimitEvaluator, proof: StateProof, loads: BudgetSet) -> StateProof:
    """The samples have a dispatch of their own, so a policy is cross-checked at other points."""
    if proof.policy is None or proof.bounds is None:
        return proof
    (point, slopes), settings = proof.policy, evaluator.case.study.validation
    rng = np.random.default_rng(settings.seed)
    hardest = [each.load[:, 0] for each in proof.hardest.values()]
    corners = loads.worst(rng.normal(size=(_POLICY_POINTS, len(loads.nominal))))
    load = np.vstack([*hardest, corners, loads.sample(rng, _POLICY_POINTS)]).T
    points = point.with_load(load)
    points.der_kva[:] += slopes @ (load - loads.nominal[:, None])
    ours = escape(proof.bounds, evaluator.read_ac(points), evaluator.kva)
    theirs = 0.0
    if settings.opendss_samples:
        theirs = escape(proof.bounds, replay.Replay(evaluator).read(points), evaluator.kva)
    return PlanProof((proof,)).cross_checked([(ours, theirs)]).states[0]


def _table(evaluator: LimitEvaluator, proof: StateProof) -> Table:
    assert proof.bounds is not None and proof.excess is not None
    bounds, kind = proof.bounds, evaluator.kind
    values = np.full(len(kind), np.nan)
    values[kind == "vmin"] = bounds.volts.min(axis=1)
    values[kind == "vmax"] = bounds.volts.max(axis=1)
    values[evaluator.plain :] = bounds.phasors.max(axis=1)
    der = {each.name: k for k, each in enumerate(evaluator.network.ders)}
    for k in np.flatnonzero(np.isnan(values) & (kind != "supply")):
        check = evaluator.checks[k]
        kva = bounds.der_kva[der[check.element]]
        parts = abs(kva) if check.kind == "kva" else kva.imag if "kvar" in check.kind else kva.real
        values[k] = parts.min() if check.kind.endswith("min") else parts.max()
    listed = np.where(kind == "supply", proof.excess > 0, proof.excess > UNLIMITED)
    worst: dict[Check, int] = {}  # a line is monitored at both ends
    for k in np.flatnonzero(listed)[np.argsort(-proof.excess[listed], kind="stable")].tolist():
        worst.setdefault(evaluator.checks[k], k)
    rows = np.array(list(worst.values()), dtype=int)
    rows = rows[np.argsort(-(proof.excess * evaluator.weight)[rows], kind="stable")]
    rows = rows[np.argsort(~(evaluator.soft | (proof.excess > TOLERANCE))[rows], kind="stable")]
    checks, excess = [evaluator.checks[k] for k in rows], proof.excess[rows].tolist()
    return {
        "limit": [check.kind for check in checks],
        "element": [check.element for check in checks],
        "phase": [check.detail for check in checks],
        "bound": [
            None if math.isnan(value) else -_up(-value) if c.kind.endswith("min") else _up(value)
            for c, value in zip(checks, values[rows].tolist(), strict=True)
        ],
        "margin": [*map(_margin, excess)],
    }


def _margin(excess: float) -> float:
    return 0.0 if 0 <= excess <= TOLERANCE else -_up(excess)


def _up(value: float) -> float:
    return math.ceil(value * 1e6) / 1e6
