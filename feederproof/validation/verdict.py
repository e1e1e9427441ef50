"""The verdict on a plan: random samples and searched points, in three models."""

import math
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import or_
from typing import Any

import numpy as np
from scipy.special import betaincinv

from feederproof.study.plan import Plan
from feederproof.study.plan.commands import peak_period
from feederproof.study.plan.states import by_state
from feederproof.study.result import Failure, Validation, failed
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Progress
from feederproof.validation.batches import (
    BATCH_POINTS,
    Batch,
    Draw,
    check_batch,
    check_draw,
    check_pickled,
)
from feederproof.validation.checker import UNDECIDED, AcCheck, FeasibilityChecker, ScenarioVerdicts
from feederproof.validation.handover import escalate, hand_over
from feederproof.validation.live_controls import replay_live
from feederproof.validation.order import Order
from feederproof.validation.order.table import replay_steps
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.points import Points
from feederproof.validation.proof.periods import PeriodProof
from feederproof.validation.proof.plan import prove_plan
from feederproof.validation.proof.steps import prove_steps
from feederproof.validation.replay import Replay
from feederproof.validation.reported import reported_tables
from feederproof.validation.search import hard_points
from feederproof.validation.second_opinion import AGREEMENT_PU, agreement, ask_ipopt
from feederproof.validation.tables import element_tables, findings_table, rounded
from feederproof.validation.workers import Workers

_SAMPLES, _SEARCH = 0, 1  # streams of a seed
_FRESH = 1000  # more attempts than a run makes
_IPOPT_POINTS = 3  # of the hardest points, and as many samples
_LARGE_NODES = 5000
_HARDEST = 4
_MAX_FAILURES = 200
_RESOLVED = 1e7  # parts of a pu; finer, the engine's answer depends on what it solved before


@dataclass(frozen=True, eq=False)
class Verdict:
    """A validation, with the dispatch that holds at nominal load and some samples that fail."""

    validation: Validation
    nominal: list[AcCheck]  # by state
    failing: Scenarios | None
    plan: Plan  # as it is handed over
    orders: Sequence[Order] = ()  # by state
    periods: Sequence[Sequence[PeriodProof]] = ()  # by state, with a schedule
    hardest: Scenarios | None = None  # the few hard points with the least margin


def validate(
    checker: PlanChecker,
    worst: Scenarios | None,
    own: tuple[list[str], Scenarios] | None,
    attempt: int,
    workers: Workers,
    progress: Progress,
    *,
    by_element: bool = True,
) -> Verdict:
    """Judge the plan on samples that depend only on the study's seed and on `attempt`.

    It is judged as it would be handed over, with its switching steps. Without `by_element`, the
    judgement is the same, but it has no table of every bus, branch or limit, and no steps to a
    state that fails.
    """
    progress("choosing how the DERs are to be run")
    handover = hand_over(checker, worst, [own[1]] if own else [])
    verdict = _validate_states(handover.checker, worst, own, attempt, workers, progress, by_element)
    while verdict.failing and (freer := escalate(checker, verdict.failing)):
        handover, attempt = freer, attempt + _FRESH  # it has now seen those samples
        verdict = _validate_states(
            handover.checker, worst, own, attempt, workers, progress, by_element
        )
    progress("judging the switching steps")
    found, faults, plan = (
        verdict.validation,
        [*handover.defects, *verdict.validation.defects],
        verdict.plan,
    )
    unproved = None
    if (
        found.verdict == "pass"
        and found.ac_proof == "proved"
        and not (faults or handover.order_failures)
    ):
        handover, steps = prove_steps(handover, verdict.periods)
        unproved = tuple(steps)
        faults = [f"After step {k}, {step.fault}." for k, step in steps.items() if step.fault]
        if steps:
            reason = f"after step {unproved[0]}, {steps[unproved[0]].reason}"
            found = found.model_copy(update={"ac_proof": "not_proved", "ac_proof_reason": reason})
    if found.verdict == "pass" and not faults:
        faults = handover.order_failures or list(replay_steps(handover.orders))
    if found.verdict == "pass" and not faults:
        validation = found.model_copy(update={"needs": handover.needs, "unproved_steps": unproved})
        plan = plan.model_copy(update={"needs": handover.checker.inputs.needs})
    else:
        validation = failed(found, faults)
    orders = handover.orders if by_element or found.verdict == "pass" else ()
    return replace(verdict, validation=validation, plan=plan, orders=orders)


def _validate_states(
    checker: PlanChecker,
    worst: Scenarios | None,
    own: tuple[list[str], Scenarios] | None,
    attempt: int,
    workers: Workers,
    progress: Progress,
    by_element: bool,
) -> Verdict:
    case, plan = checker.inputs.case, checker.inputs.plan
    settings = case.study.validation
    progress("searching for the worst points in AC")
    names, hard = hard_points(
        checker, worst, np.random.default_rng((settings.seed, _SEARCH, attempt))
    )
    progress("proving the limits in AC")
    proof = prove_plan(checker)
    names, hard = proof.with_hard_points(checker, names, hard)
    if own:
        names, hard = names + own[0], Scenarios.joined([hard, own[1]])
    periods = hard.load.shape[1]
    size = max(BATCH_POINTS // periods, 1)
    ipopt = "failures" if settings.ipopt == "all" else settings.ipopt
    # The nominal point keeps the plan's own set-points if they hold.
    first = hard[:1]
    nominal = [state.in_ac(first, ipopt, state.proposer.planned(first)) for state in checker.states]
    searched = [check_batch(checker, first, 1, nominal, proof.bounds)]
    for start in range(1, len(hard), size):
        part = hard[start : start + size]
        replayed = len(part) * bool(settings.opendss_samples)
        searched.append(check_batch(checker, part, replayed, proved=proof.bounds))
    extremes = [reduce(or_, each) for each in zip(*(b.extremes for b in searched), strict=True)]

    draws = [
        Draw(
            (settings.seed, _SAMPLES, attempt, k),
            count,
            min(count, max(settings.opendss_samples - start, 0)),
            proof.bounds,
        )
        for k, start in enumerate(range(0, settings.samples, size))
        for count in [min(size, settings.samples - start)]
    ]
    sampled: list[Batch] = []
    results = workers.map(
        partial(check_draw, checker),
        lambda: partial(check_pickled, pickle.dumps(checker.inputs)),
        draws,
    )
    for batch in results:
        extremes = list(map(or_, extremes, batch.extremes))
        sampled.append(replace(batch, extremes=[]))
        done = min(len(sampled) * size, settings.samples)
        progress(f"judging samples: {done:,} of {settings.samples:,}")

    ac, linear, opendss = (
        _joined([getattr(b, way) for b in sampled]) for way in ("ac", "linear", "opendss")
    )
    hard_ac, hard_opendss = (
        _joined([getattr(b, way) for b in searched]) for way in ("ac", "opendss")
    )
    passed = all(found.feasible.all() for found in (ac, opendss, hard_ac, hard_opendss))
    progress("asking Ipopt")
    is_large = len(checker.states[0].evaluator.circuit) >= _LARGE_NODES
    few = 1 + (settings.samples > BATCH_POINTS) if is_large else _IPOPT_POINTS
    by_margin = np.argsort(np.nan_to_num(hard_ac.margin, nan=np.inf), kind="stable")
    hardest = by_margin[:few]
    errors = [ask_ipopt(checker, hard[hardest])]
    for draw, batch in zip(draws if settings.ipopt == "all" else draws[:1], sampled, strict=False):
        rows = np.flatnonzero(~batch.sent_to_ipopt)[: None if settings.ipopt == "all" else few]
        if len(rows):
            samples = checker.sample(np.random.default_rng(draw.seed), draw.count)
            errors.append(ask_ipopt(checker, samples[rows]))
            batch.sent_to_ipopt[rows] = True
    opinion, defects = agreement(np.concatenate(errors)), []
    if (opinion["ipopt_voltage_error_pu"] or 0) > AGREEMENT_PU:
        by = opinion["ipopt_voltage_error_pu"]
        defects = [f"Ipopt's power flow differs from ours by {by:.4f} pu, so neither is trusted."]
    proof = proof.cross_checked([batch.outside_proof for batch in (*searched, *sampled)])
    numbers = range(1, settings.samples + 1)
    labels = _SampleNames()
    failures = [
        *_failures("samples", ac, labels),
        *_failures("search", hard_ac, names),
        *_failures(
            "opendss",
            _joined([hard_opendss, opendss]),
            names[: len(hard_opendss.check)] + [labels[k] for k in range(len(opendss.check))],
        ),
    ]
    peaks = [each.points[[peak_period(case.network, each.points.load.T)]] for each in nominal]
    states = list(zip(checker.states, peaks, extremes, strict=True))
    elements = [
        (element_tables(state.evaluator, peak, seen) if by_element else {})
        | reported_tables(state.evaluator, peak)
        for state, peak, seen in states
    ]
    tables = {
        "samples": findings_table("sample", numbers, sampled),
        "searched": findings_table("scenario", names, searched),
        **{name: by_state([each[name] for each in elements]) for name in elements[0]},
        **(proof.tables(checker) if by_element else {}),
    }
    for k in hardest.tolist():
        tables["searched"]["ipopt"][k] = True
    live_controls = ""
    if settings.live_controls:
        replays = [replay_live(s.evaluator, _loadings(s, peak)) for s, peak, _ in states]
        live_controls = " ".join(dict.fromkeys(text for text, _ in replays))
        tables["controls"] = by_state([table for _, table in replays])
    error = max(batch.opendss_error_pu for batch in (*searched, *sampled))
    validation = Validation(
        verdict="pass" if passed else "fail",
        samples=settings.samples,
        linear_feasible=linear.feasible.sum(),
        ac_feasible=ac.feasible.sum(),
        ac_undecided=(ac.verdict == UNDECIDED).sum(),
        ipopt_solves=sum(batch.sent_to_ipopt.sum() for batch in sampled),
        opendss_samples=len(opendss.verdict),
        opendss_feasible=opendss.feasible.sum(),
        ac_share_bounds=share_bounds(ac.feasible),
        linear_share_bounds=share_bounds(linear.feasible),
        opendss_share_bounds=share_bounds(opendss.feasible),
        opendss_voltage_error_pu=math.ceil(error * _RESOLVED) / _RESOLVED,
        opendss_served_kw=_served_in_opendss(checker.states[0], peaks[0]) if by_element else None,
        searched=len(names),
        searched_feasible=hard_ac.feasible.sum(),
        searched_opendss_feasible=hard_opendss.feasible.sum(),
        max_unbalance=max(filter(None, tables.get("unbalance", {}).get("max", ())), default=None),
        live_controls=live_controls,
        defects=tuple(defects),
        **opinion,
        failures=tuple(failures),
        tables=tables,
        **proof.fields(checker),
    )
    failing = [
        checker.sample(np.random.default_rng(draw.seed), draw.count)[
            np.flatnonzero(~batch.ac.feasible)[:20]
        ]
        for draw, batch in [
            pair for pair in zip(draws, sampled, strict=True) if not pair[1].ac.feasible.all()
        ][:10]
    ] + ([] if hard_ac.feasible.all() else [hard[np.flatnonzero(~hard_ac.feasible)]])
    worst_seen = Scenarios.joined(failing) if failing else None
    return Verdict(
        validation, nominal, worst_seen, plan, (), proof.periods, hard[by_margin[:_HARDEST]]
    )


def share_bounds(passed: np.ndarray, confidence: float = 0.95) -> tuple[float, float]:
    """Clopper-Pearson bounds on the share that passes."""
    good, bad, tail = int(passed.sum()), int((~passed).sum()), (1 - confidence) / 2
    low = float(betaincinv(good, bad + 1, tail)) if good else 0.0
    return low, float(betaincinv(good + 1, bad, 1 - tail)) if bad else 1.0


class _SampleNames:
    def __getitem__(self, k: int) -> str:
        return f"sample {k + 1}"


def _joined(parts: Sequence[ScenarioVerdicts | None]) -> ScenarioVerdicts:
    found = [ScenarioVerdicts(np.zeros(0, dtype=int), [], np.zeros(0)), *filter(None, parts)]
    verdict, margin = (
        np.concatenate([getattr(f, name) for f in found]) for name in ("verdict", "margin")
    )
    return ScenarioVerdicts(verdict, [check for f in found for check in f.check], margin)


def _failures(where: Any, findings: ScenarioVerdicts, names: Any) -> Iterator[Failure]:
    by_limit: dict[tuple[str, str], list[int]] = {}
    for k in np.flatnonzero(~findings.feasible).tolist():
        by_limit.setdefault(findings.check[k][:2], []).append(k)
    for (limit, element), rows in sorted(by_limit.items(), key=lambda item: -len(item[1]))[
        :_MAX_FAILURES
    ]:
        worst = rows[int(np.nan_to_num(findings.margin[rows]).argmin())]
        (margin,) = rounded([findings.margin[worst]])
        yield Failure(
            where=where,
            limit=limit,
            element=element,
            count=len(rows),
            margin=margin,
            scenario=names[worst],
        )


def _loadings(checker: FeasibilityChecker, nominal: Points) -> dict[str, Points]:
    """The nominal point, and the lightest and heaviest loadings with their own dispatch."""
    case, found = checker.inputs.case, {"nominal load": nominal}
    if case.uncertainty.zones and not checker.inputs.recourse:
        kw = np.array([load.kw for load in case.network.loads])
        ends = Scenarios.snapshots(case.uncertainty.worst(np.array([-kw, kw])))
        points = checker.in_ac(ends, "none").points
        found |= {"the lowest load": points[[0]], "the highest load": points[[1]]}
    return found


def _served_in_opendss(checker: FeasibilityChecker, point: Points) -> float | None:
    if not checker.evaluator.circuit.sources:
        return 0.0
    replay = Replay(checker.evaluator)
    solved = np.isfinite(replay.read(point).served_kw).all()
    return round(float(replay.load_kw().sum()), 3) if solved else None
