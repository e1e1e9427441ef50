"""A feeder near its nose, whose loads cross their VMinpu and VMaxpu, against plain OpenDSS."""

import itertools
from copy import copy
from functools import partial

import numpy as np
import pytest
from support.plain_opendss import compiled

import feederproof as fp
from feederproof.study.plan.operate import completed
from feederproof.validation.checker import CheckerInput, FeasibilityChecker
from feederproof.validation.proof import cell, currents, wide
from feederproof.validation.proof.lagrangian import Lagrangian, LegPrices
from feederproof.validation.proof.state import prove_state
from feederproof.workflow.prepare import prepare

BUSES, LEVEL = 8, 0.15
WIDE = "BatchEdit Load..* VMinpu=0.5 VMaxpu=1.5 VLowpu=0.3"


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    """As on IEEE 8500, capacitors hold up a long line, which hides how near it is to collapse."""
    rng = np.random.default_rng(0)
    text = [
        "New Circuit.long BasekV=12.47 Bus1=b0 pu=1.05 R1=0.01 X1=0.5 R0=0.01 X0=0.5",
        "New LineCode.c NPhases=3 Units=km NormAmps=900 CMatrix=[0|0 0|0 0 0]",
        "~ RMatrix=[0.25|0.1 0.25|0.1 0.1 0.25] XMatrix=[0.7|0.3 0.68|0.26 0.24 0.71]",
    ]
    for k in range(1, BUSES + 1):
        text.append(f"New Line.l{k} Bus1=b{k - 1} Bus2=b{k} LineCode=c Length=3.2 Units=km")
        text.append(f"New Capacitor.c{k} Bus1=b{k} kV=12.47 kvar=480")
        for phase in (1, 2, 3):
            power = f"kW={rng.uniform(260, 340):.0f} pf=0.97 VMinpu=0.88"
            text.append(f"New Load.d{k}_{phase} Bus1=b{k}.{phase} Phases=1 kV=7.2 {power}")
    path = tmp_path_factory.mktemp("long") / "long.dss"
    path.write_text("\n".join(["Clear", *text, "Set VoltageBases=[12.47]", "CalcVoltageBases\n"]))
    return path


def study_of(feeder, keys=()):
    settings = {"samples": 20, "opendss_samples": 5, "workers": 1, "proof_effort": 260}
    study = fp.Study(
        problem="partition", feeder=feeder, uncertainty={"load": LEVEL}, validation=settings
    )
    limits = {"limits.vmin_pu": 0.6, "limits.vmax_pu": 1.3, "limits.existing": "enforce"}
    return study.updated(limits | {"loads.band": "file"} | dict(keys))


def proof_of(study, effort=260):
    case = prepare(study)
    checker = FeasibilityChecker(CheckerInput(case, completed(case, fp.Plan())))
    return prove_state(checker.evaluator, checker.proposer.setpoints, effort=effort, thorough=True)


def in_opendss(feeder, loadings, *edits):
    """Each node's voltage, by loading; NaN where it does not converge."""
    engine = compiled(feeder, "Set Tolerance=1e-9", "Set MaxIterations=500", *edits)
    powers, found = [(load.Name(), load.kW(), load.kvar()) for load in engine.Loads], []
    for row in loadings:
        for (name, kw, kvar), factor in zip(powers, row, strict=True):
            engine(f"Edit Load.{name} kW={kw * factor} kvar={kvar * factor}")
        engine("Solve")
        found.append(np.where(engine.Solution.Converged(), engine.Circuit.AllBusMagPu(), np.nan))
    return np.array(found)


@pytest.fixture(scope="module")
def solved(feeder):
    """The proof; and OpenDSS at its hardest loadings, the phases' corners and random vertices."""
    proof, sides = proof_of(study_of(feeder)), (1 - LEVEL, 1 + LEVEL)
    loadings = [point.load[:, 0] for point in proof.hardest.values()]
    loadings += [np.tile(each, BUSES) for each in itertools.product(sides, repeat=3)]
    loadings += list(np.random.default_rng(0).choice(sides, (30, 3 * BUSES)))
    return proof, in_opendss(feeder, loadings)


def test_the_bounds_hold_and_are_tight_where_the_sweep_has_none(feeder, solved):
    proof, volts = solved
    assert proof_of(study_of(feeder), effort=0).bounds is None
    assert volts.min() < 0.86 and volts.max() > 1.07  # both bends of the load model are crossed
    low, high = proof.bounds.volts.min(axis=1), proof.bounds.volts.max(axis=1)
    assert (low < volts.min(axis=0) + 1e-6).all() and (high > volts.max(axis=0) - 1e-6).all()
    assert volts.min() - low.min() < 0.01 and high.max() - volts.max() < 0.01


@pytest.mark.parametrize(("key", "inward"), [("vmin_pu", 1), ("vmax_pu", -1)])
def test_a_limit_just_inside_the_worst_case_is_not_proved(key, inward, feeder, solved):
    worst = (inward * solved[1]).min() * inward
    for by, holds in ((1e-5, False), (-0.01, True)):
        study = study_of(feeder, {f"limits.{key}": float(worst + inward * by)})
        assert proof_of(study).proved == holds


def test_a_study_keeps_the_files_band_only_if_it_asks(feeder, solved):
    result = fp.validate(study_of(feeder))
    assert result.validation.ac_proof == "proved"
    assert result.validation.opendss_voltage_error_pu < 1e-5
    assert solved[1].min() - 0.01 < result.validation.proved_min_pu < solved[1].min()
    assert any("draw less below their VMinpu, which is up to 0.88" in str(n) for n in result.notes)
    assert fp.Study(problem="partition", feeder=feeder).loads.band == "wide"


def test_a_collapse_is_reported_with_its_loading(feeder):
    study = study_of(feeder, {"loads.band": "wide"})
    proof = proof_of(study)
    (point,) = proof.hardest.values()
    assert proof.bounds is None and "finds no solution" in proof.reason
    kw = np.array([load.kw for load in fp.read(feeder).loads])
    for phase in range(3):
        share = np.average(point.load[phase::3, 0], weights=kw[phase::3])
        assert f"{share:.0%} on phase {phase + 1}" in proof.reason
    nominal, there = in_opendss(feeder, [np.ones(3 * BUSES), point.load[:, 0]], WIDE)
    assert nominal.min() > 0.9 and not there.min() > 0.55
    found = fp.validate(study).validation
    assert found.verdict == "fail" and found.ac_proof_reason == proof.reason


class BestOnAGrid(Lagrangian):
    """For one leg. It finds the prices for the far side of the nose, which iteration does not."""

    def _priced(self, rows):
        model, grid = self._model, np.linspace(-10, 10, 801)
        tried = np.array([np.append(grid, 0 * grid), np.append(0 * grid, grid)])

        def priced(mu, rows):
            right = rows - model.relative.T @ mu
            return LegPrices(mu[None], right, model.solve(right, transposed=True), 0 * rows)

        judge = copy(self)
        judge._priced = partial(priced, tried)
        bounds = [judge.highest(np.tile(row[:, None], tried.shape[1])).bound for row in rows.T]
        return priced(tried[:, np.argmin(bounds, axis=1)], rows)


def test_boxes_around_both_sides_of_a_nose_prove_no_solution(tmp_path, monkeypatch):
    """1 kV behind 1 ohm gives 250 kW at most. Every solution for 207 to 253 kW lies between 0.29
    and 0.71 pu, so none touches a wider box; yet the heaviest loads have none in it."""
    (tmp_path / "two.dss").write_text(
        "New Circuit.two Phases=1 BasekV=1 Bus1=a.1 pu=1 R1=1e-6 X1=0 R0=1e-6 X0=0\n"
        "New Line.l Phases=1 Bus1=a.1 Bus2=b.1 RMatrix=[1] XMatrix=[0] CMatrix=[0] Length=1\n"
        "New Load.d Phases=1 Bus1=b.1 kV=1 kW=230 kvar=0 VMinpu=0.02 VLowpu=0.01\n"
        "Set VoltageBases=[1.7320508]\nCalcVoltageBases\n"
    )
    monkeypatch.setattr(cell, "swings", lambda *_: np.array([[-0.58, -1e-3], [0.15, 1e-3]]))
    monkeypatch.setattr(wide, "_ATTEMPTS", 1)
    monkeypatch.setattr(currents, "_KNOTS", 40)
    monkeypatch.setattr(wide.WideEnclosure, "prices", BestOnAGrid)
    honest, inside = wide.WideEnclosure._solutions, []

    def spied(self, boxes, rows):
        found = honest(self, boxes, rows)
        inside.append([boxes[0, 0] < low[0] and high[0] < boxes[1, 0] for low, high in found])
        return found

    monkeypatch.setattr(wide.WideEnclosure, "_solutions", spied)
    assert proof_of(study_of(tmp_path / "two.dss", {"uncertainty.load": 0.1})).bounds is None
    assert inside == [[False, True]]  # only the homotopy refuses these boxes


def test_a_feeder_too_large_for_the_effort_says_what_it_takes(feeder, monkeypatch):
    monkeypatch.setattr(wide, "_WORK", 1)
    nodes, legs = 3 * (BUSES + 1), 3 * BUSES
    assert f"proof_effort of {2 * nodes * legs:,}" in proof_of(study_of(feeder)).reason
