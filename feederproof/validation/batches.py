"""Judge one batch of scenarios in all three ways, and keep only what the verdict needs."""

import pickle
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from feederproof.study.checks import Check
from feederproof.study.scenarios import Scenarios
from feederproof.validation import replay
from feederproof.validation.judge import UNDECIDED, Findings, Judge, Judgement, Subject
from feederproof.validation.points import Readings

BATCH_POINTS = 250  # samples times periods; fixed, so that a seed's samples depend on nothing else
_AGREEMENT_PU = 1e-3
DISAGREEMENT = Check("agreement with our AC", "")


@dataclass(frozen=True, eq=False)
class Batch:
    """Findings in each model, and the extremes that AC read: `highest` over all phasors."""

    ac: Findings
    linear: Findings
    opendss: Findings | None
    sent_to_ipopt: np.ndarray
    volt_range: np.ndarray
    highest: np.ndarray
    opendss_error_pu: float


@dataclass(frozen=True)
class Draw:
    """A batch of random samples, of which the first `replayed` go to OpenDSS too."""

    seed: tuple[int, ...]
    count: int
    replayed: int


def judge_batch(
    judge: Judge, scenarios: Scenarios, replayed: int, seen: Judgement | None = None
) -> Batch:
    """Judge in AC, in LinDist3Flow and in OpenDSS."""
    seen = seen or judge.in_ac(scenarios, judge.subject.case.study.validation.ipopt)
    opendss, error = _in_opendss(judge, scenarios[:replayed], seen) if replayed else (None, 0.0)
    volts, sizes = seen.readings.volts, abs(seen.readings.phasors)
    volt_range = np.array([np.fmin.reduce(volts, axis=1), np.fmax.reduce(volts, axis=1)])
    linear = judge.in_linear(scenarios, seen.points)
    return Batch(
        seen.findings,
        linear,
        opendss,
        seen.sent_to_ipopt,
        volt_range,
        np.fmax.reduce(sizes, axis=1),
        error,
    )


def judge_draw(judge: Judge, draw: Draw) -> Batch:
    """Draw samples and judge them."""
    return judge_batch(
        judge, judge.proposer.sample(np.random.default_rng(draw.seed), draw.count), draw.replayed
    )


def judge_pickled(subject: bytes, draw: Draw) -> Batch:
    """What a worker runs. It keeps the judge of the last subject that it saw."""
    with threadpool_limits(1):
        return judge_draw(_judge_of(subject), draw)


@lru_cache(maxsize=1)
def _judge_of(subject: bytes) -> Judge:
    loaded: Subject = pickle.loads(subject)  # sent by our own process, never read from a file
    return Judge(loaded)


def _in_opendss(judge: Judge, scenarios: Scenarios, seen: Judgement) -> tuple[Findings, float]:
    bench, periods = judge.bench, scenarios.load.shape[1]
    columns = np.arange(len(scenarios) * periods)
    points = seen.points[columns]
    if not bench.circuit.sources:  # a dark feeder has no circuit to solve
        readings: Readings = bench.read_ac(points)
    else:
        readings = replay.Replay(bench).read(points)
    findings = judge.findings(
        scenarios, readings, bench.excess(readings, points), tolerance=replay.TOLERANCE
    )
    error = abs(readings.volts - seen.readings.volts[:, columns]).max(axis=0, initial=0)
    asked = seen.readings.served_kw[columns]
    short = abs(readings.served_kw - asked) > 1e-3 * abs(asked) + 0.05
    # Where the two judges differ, one of them is wrong, and neither can be believed.
    for k in np.flatnonzero(
        ((error > _AGREEMENT_PU) | short).reshape(-1, periods).any(axis=1) & findings.feasible
    ):
        findings.verdict[k], findings.check[k], findings.margin[k] = UNDECIDED, DISAGREEMENT, np.nan
    return findings, float(np.fmax.reduce(error, initial=0.0))
