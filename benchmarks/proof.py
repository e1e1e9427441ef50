"""The AC proof: its bounds beside the worst loadings found, and its cost beside samples."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

import feederproof as fp
from benchmarks._measure import corpus, measure
from benchmarks.validation import judged
from feederproof.study.corners import load_phases
from feederproof.study.plan.operate import completed
from feederproof.validation.checker import CheckerInput, FeasibilityChecker
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.proof.state import prove_state
from feederproof.workflow.prepare import prepare

IEEE8500, IEEE9500 = "ieee/8500-Node/Master.dss", "ieee/ieee9500dss/ieee9500_base.dss"
SSP06, EVENING = "cemig/SSP06/SSP06AnualA.dss", {"loads.hour": 19}
FAULT_STUDY = {"uncertainty.zones": 10, "limits.monitor_above_kv": 1}
OWN_BAND = {"loads.band": "file"}
FEEDERS = {
    "IEEE 13": ("ieee/13Bus/IEEE13Nodeckt.dss", {}),
    "IEEE 34": ("ieee/34Bus/ieee34Mod1.dss", {}),
    "IEEE 37": ("ieee/37Bus/ieee37.dss", {}),
    "IEEE 123": ("ieee/123Bus/IEEE123Master.dss", {}),
    "IEEE European LV": ("ieee/LVTestCase/Master.dss", {}),
    "Iowa 240": ("onm/network.iowa240.dss", {}),
    "SimBench rural": ("simbench/rural_peak.json", {}),
    "SimBench urban": ("simbench/urban.json", {}),
    "SMART-DS": ("smartds/Master.dss", {}),
    "EPRI ckt5": ("epri/ckt5/Master_ckt5.dss", {}),
    "EPRI ckt7": ("epri/ckt7/Master_ckt7.dss", {}),
    "EPRI ckt24": ("epri/ckt24/master_ckt24.dss", {}),
    "IEEE 9500": (IEEE9500, {}),
    "IEEE 9500, as in N-1": (IEEE9500, FAULT_STUDY),
    "SSP06": (SSP06, EVENING),
    "SSP06, as in N-1": (SSP06, EVENING | FAULT_STUDY),
    "IEEE 9500, own band": (IEEE9500, OWN_BAND),
    "IEEE 8500, own band": (IEEE8500, OWN_BAND),
    "IEEE 8500 unbalanced, own band": ("ieee/8500-Node/Master-unbal.dss", OWN_BAND),
    "IEEE 8500": (IEEE8500, {}),  # some of its loadings have no power flow
    "IEEE 8500, 3 zones": (IEEE8500, {"uncertainty.zones": 3}),
    "IEEE 8500, +-4 %": (IEEE8500, {"uncertainty.load": 0.04}),
    "IEEE 8500, +-6 %": (IEEE8500, {"uncertainty.load": 0.06}),
}
SAMPLES = 10_000
_TIMED = 500  # of them are judged on a large feeder, and the time is scaled


def checker_of(name: str) -> PlanChecker:
    """The feeder as it stands, with its DERs held and its own load models."""
    path, keys = FEEDERS[name]
    study = fp.Study(problem="partition", feeder=corpus() / path, uncertainty={"load": 0.1})
    case = prepare(study.updated(keys))
    return PlanChecker(CheckerInput(case, completed(case, fp.Plan()), needs="nothing"))


def proved(state: FeasibilityChecker, thorough: bool) -> tuple[float, object]:
    point = state.proposer.propose(state.proposer.nominal)
    effort = state.inputs.case.study.validation.proof_effort
    began = time.process_time()
    proof = prove_state(state.evaluator, point, effort=effort, thorough=thorough)
    return time.process_time() - began, proof


def the_proof(name: str) -> tuple[float, float, object]:
    """The CPU seconds of the verdict's proof and of a quick one, once the kernels are loaded."""
    proved(checker_of("IEEE 13").states[0], True)
    state = checker_of(name).states[0]
    state.evaluator.ac.solve()
    seconds, proof = proved(state, True)
    return seconds, proved(state, False)[0], proof


def the_samples(name: str, hardest: list[np.ndarray]) -> tuple[float, tuple[float, ...], int]:
    """The CPU seconds of the samples; the worst at the corners and at `hardest`; and how many of
    those points have no solution."""
    checker = checker_of(name)
    state = checker.states[0]
    evaluator, count = state.evaluator, SAMPLES if len(state.evaluator.circuit) < 1000 else _TIMED
    judged(state, 10, "none")
    began = time.process_time()
    judged(state, count, "none")
    seconds = (time.process_time() - began) * SAMPLES / count
    phase = load_phases(evaluator.network) % 3
    directions = np.array(list(itertools.product((-1.0, 1.0), repeat=3)))[:, phase]
    loads = np.vstack([evaluator.case.uncertainty.worst(directions), *hardest])
    seen = evaluator.read_ac(state.proposer.propose(checker.nominal).with_load(loads.T))
    loading = abs(seen.phasors[: len(evaluator.currents.names)])
    worst = np.nanmin(seen.volts), np.nanmax(seen.volts), np.nanmax(loading)
    return seconds, (*worst, len(loading)), int(np.isnan(seen.served_kw).sum())


def run(quick: bool) -> Iterator[dict]:
    for name in list(FEEDERS)[: 4 if quick else None]:
        took = measure(the_proof, name)
        seconds, quick_seconds, proof = took.value
        sampling, (low, high, loading, rated), unsolved = the_samples(
            name, [point.load[:, 0] for point in proof.hardest.values()]
        )
        bounds = proof.bounds
        yield {
            "feeder": name,
            "lowest found, pu": f"{low:.4f}",
            "proved below it by": bounds and f"{low - bounds.volts.min():.5f}",
            "highest, above by": bounds and f"{bounds.volts.max() - high:.5f}",
            "loading, above by": bounds and f"{bounds.phasors[:rated].max() - loading:.2%}",
            "points unsolved": unsolved,
            "proof, s": seconds,
            "quick proof, s": quick_seconds,
            "10,000 samples, s": sampling,
            "peak MB": took.peak_mb,
        }
