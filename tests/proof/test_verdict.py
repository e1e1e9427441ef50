"""What `run` and `validate` claim of the proof, and when they must not."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import CASES
from support.outages import feeder
from support.plain_opendss import compiled, load_voltages_pu
from support.studies import FEW, ieee37_result

import feederproof as fp
from feederproof.report import claims, wording
from feederproof.study.file import read_study
from feederproof.study.load_models import LOAD_BAND
from feederproof.study.plan import Setpoint
from feederproof.study.plan.operate import completed
from feederproof.validation import replay
from feederproof.validation.order import safe_order
from feederproof.validation.order.judge import StepJudge
from feederproof.validation.proof import plan as plan_proof
from feederproof.validation.proof import steps as steps_proof
from feederproof.workflow.prepare import prepare

FEEDER = """Clear
New Circuit.small BasekV=12.47 Bus1=a pu=1.0 R1=0.01 X1=0.05 R0=0.02 X0=0.1
New LineCode.c NPhases=3 Units=km NormAmps=400 CMatrix=[0|0 0|0 0 0]
~ RMatrix=[0.46|0.1 0.47|0.1 0.1 0.46] XMatrix=[0.7|0.3 0.68|0.26 0.24 0.71]
New Line.ab Bus1=a Bus2=b LineCode=c Length=2.5 Units=km
New Line.bc Bus1=b Bus2=c LineCode=c Length=2 Units=km
New Load.one Bus1=c.1 Phases=1 kV=7.2 kW=400 kvar=150 VMinpu=0.5
New Load.two Bus1=c.2 Phases=1 kV=7.2 kW=300 kvar=100 VMinpu=0.5
New Load.three Bus1=b.3 Phases=1 kV=7.2 kW=350 kvar=100 VMinpu=0.5
New Load.delta Bus1=c.1.3 Phases=1 Conn=delta kV=12.47 kW=200 kvar=50 VMinpu=0.5 VMaxpu=1.5
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SETTINGS = {"samples": 30, "opendss_samples": 5, "workers": 1}


@pytest.fixture
def study(tmp_path):
    (tmp_path / "small.dss").write_text(FEEDER)
    return fp.Study(
        problem="partition",
        feeder=tmp_path / "small.dss",
        uncertainty={"load": 0.1},
        validation=SETTINGS,
    )


def lowest_in_opendss(path, level):
    """Over all 16 vertices, by phase voltage."""
    engine, lowest = compiled(path, "Set Tolerance=1e-10", "Set MaxIterations=100"), 1.0
    powers = [(load.Name(), load.kW(), load.kvar()) for load in engine.Loads]
    for factors in itertools.product((1 - level, 1 + level), repeat=len(powers)):
        for (name, kw, kvar), factor in zip(powers, factors, strict=True):
            engine(f"Edit Load.{name} kW={kw * factor} kvar={kvar * factor}")
        engine("Solve")
        lowest = min(lowest, load_voltages_pu(engine).min(), *engine.Circuit.AllBusMagPu())
    return lowest


def test_the_proved_range_and_level_are_those_of_enumeration(study):
    result = fp.validate(study)
    found, lowest = result.validation, lowest_in_opendss(study.feeder, 0.1)
    assert found.ac_proof == "proved" and not found.ac_proof_reason
    assert lowest - 1e-4 < found.proved_min_pu <= lowest
    assert "proved in AC for every loading within 10 %" in wording.verdict(result).sentence
    first = result.table("proof").iloc[0]
    assert (first.limit, first.bound) == ("vmin", found.proved_min_pu)
    assert first.margin == pytest.approx(found.proved_min_pu - 0.95, abs=2e-6)
    level = found.largest_proved_uncertainty
    assert level <= found.largest_uncertainty
    assert (
        lowest_in_opendss(study.feeder, level)
        >= 0.95
        > lowest_in_opendss(study.feeder, level + 0.02)
    )


def test_the_proof_finds_the_loading_that_samples_miss(study):
    lowest = lowest_in_opendss(study.feeder, 0.1)
    unsearched = study.updated({"limits.vmin_pu": lowest + 1e-4, "validation.search": False})
    assert fp.validate(unsearched.updated({"validation.proof": False})).validation.verdict == "pass"
    found = fp.validate(unsearched).validation
    assert (found.verdict, found.ac_proof) == ("fail", "not_proved")
    assert found.failures[0].scenario.startswith("the proof's worst for vmin at bus c")
    assert "vmin at bus c" in found.ac_proof_reason
    assert found.largest_proved_uncertainty == 0.095


def test_a_pass_that_is_not_proved_says_so(study):
    lowest = lowest_in_opendss(study.feeder, 0.1)
    tight = {"limits.vmin_pu": lowest - 2e-6, "validation.proof_effort": 0}
    result = fp.validate(study.updated(tight))
    assert (result.validation.verdict, result.validation.ac_proof) == ("pass", "not_proved")
    assert "proved" not in wording.verdict(result).sentence
    assert any("vmin at bus c" in text for text in claims.not_proved(result))
    assert result.table("proof").margin.min() < 0


def test_a_smaller_set_is_not_called_every_loading(study):
    sentence = wording.verdict(fp.validate(study.updated({"uncertainty.budget": 1}))).sentence
    assert "for every loading of the set within 10 %" in sentence
    certain = fp.validate(study.updated({"uncertainty.load": 0}))
    assert "proved" not in wording.verdict(certain).sentence


def test_an_opendss_point_outside_the_bounds_stops_the_claim(study, monkeypatch):
    honest = replay.Replay.read

    def lower(self, points):
        readings = honest(self, points)
        return replace(readings, volts=readings.volts - 5e-4)

    monkeypatch.setattr(replay.Replay, "read", lower)
    found = fp.validate(study).validation
    assert (found.verdict, found.ac_proof, found.proved_min_pu) == ("pass", "not_proved", None)
    assert "OpenDSS" in found.ac_proof_reason and "proof" not in found.tables
    assert found.largest_proved_uncertainty is None


def test_a_sample_outside_the_bounds_stops_the_claim(study, monkeypatch):
    honest = plan_proof.prove_following

    def of_half_the_set(evaluator, point, rule, loads, **options):
        return honest(evaluator, point, rule, replace(loads, high=loads.nominal), **options)

    monkeypatch.setattr(plan_proof, "prove_following", of_half_the_set)
    found = fp.validate(study).validation
    assert found.ac_proof == "not_proved" and "a sample lies" in found.ac_proof_reason


def test_own_scenarios_beyond_the_set_do_not_contradict_the_proof(study, tmp_path):
    (tmp_path / "mine.csv").write_text("scenario,all\nlight,0.3\n")
    found = fp.validate(study.updated({"validation.scenarios": str(tmp_path / "mine.csv")}))
    assert found.validation.ac_proof == "proved"


@pytest.mark.parametrize(("amps", "verdict"), [(40.1, "pass"), (39.9, "fail")])
def test_the_proof_of_a_step_finds_what_its_search_misses(study, monkeypatch, amps, verdict):
    """Picked up cold, the load draws up to 1.5 * 1.1 * 174.5 kW at 7.2 kV, which is 40 A."""
    more = f"""New Line.sw Bus1=a.1 Bus2=d.1 Phases=1 Switch=yes NormAmps={amps}
New Load.dark Bus1=d.1 Phases=1 kV=7.2 kW=174.5 kvar=0
Open Line.sw 1
Set VoltageBases"""
    Path(study.feeder).write_text(FEEDER.replace("Set VoltageBases", more))
    monkeypatch.setattr(StepJudge, "_corners", lambda self, _: self.loadings.load[:, :0])
    cold = study.updated({"loads.cold_load": 1.5})
    found = fp.validate(cold, fp.Plan(closed=("Line.sw",))).validation
    assert found.verdict == verdict
    if verdict == "pass":
        assert found.unproved_steps == ()
    else:
        assert found.ac_proof == "not_proved"
        assert found.defects[0].startswith("After step 1, loading at Line.sw")


def test_the_bundled_plans_are_proved():
    reconfigured = fp.run(read_study(CASES / "case33" / "reconfigure.toml").updated(FEW))
    for result in (ieee37_result(), reconfigured):
        assert result.validation.ac_proof == "proved", result.validation.ac_proof_reason
        assert result.validation.unproved_steps == ()
        assert np.min(result.table("proof").margin) >= 0


def test_a_step_that_stays_open_is_no_proof_of_the_plan(study):
    """Picked up cold, the load sags to just over the limit, and there is no effort to show it."""
    more = """New Line.sw Bus1=c.1 Bus2=d.1 Phases=1 Switch=yes
New Load.dark Bus1=d.1 Phases=1 kV=7.2 kW=100 kvar={} VMinpu=0.5
{}
Set VoltageBases"""
    text = FEEDER.replace("Set VoltageBases", more)
    Path(study.feeder).write_text(text.replace("kW=100 kvar={}", "kW=150 kvar=0").format(""))
    limit = lowest_in_opendss(study.feeder, 0.1) - 5e-6
    Path(study.feeder).write_text(text.format(0, "Open Line.sw 1"))
    keys = {"loads.cold_load": 1.5, "limits.vmin_pu": limit, "validation.proof_effort": 0}
    result = fp.validate(study.updated(keys), fp.Plan(closed=("Line.sw",)))
    found = result.validation
    assert (found.verdict, found.ac_proof, found.unproved_steps) == ("pass", "not_proved", (1,))
    assert found.ac_proof_reason.startswith("after step 1,")
    assert "proved" not in wording.verdict(result).sentence
    assert 0.08 < found.largest_proved_uncertainty < 0.1


def test_a_limit_that_is_barely_kept_today_gets_room_for_the_proof(study):
    """Bus c is under the limit today, and the head's current is a hair under its rating."""
    engine = compiled(study.feeder, "Set Tolerance=1e-10")
    powers, amps = [(load.Name(), load.kW(), load.kvar()) for load in engine.Loads], 0
    for factors in itertools.product((0.9, 1.1), repeat=len(powers)):
        for (name, kw, kvar), factor in zip(powers, factors, strict=True):
            engine(f"Edit Load.{name} kW={kw * factor} kvar={kvar * factor}")
        engine("Solve")
        engine.Circuit.SetActiveElement("Line.ab")
        amps = max(amps, *engine.CktElement.CurrentsMagAng()[::2])
    Path(study.feeder).write_text(f"{FEEDER}Edit Line.ab NormAmps={amps * 1.00001}\n")
    study = study.updated({"validation.proof_effort": 0})
    assert "loading at Line.ab" in fp.validate(study).validation.ac_proof_reason
    result = fp.validate(study.updated({"limits.existing": "tolerate", "limits.vmin_pu": 0.99}))
    assert result.validation.ac_proof == "proved"
    relaxed = result.table("relaxed").query("limit == 'loading'")
    assert relaxed.relaxed_to.tolist() == pytest.approx([1.001], abs=3e-5)


@pytest.mark.parametrize(("amps", "proved"), [(18.1, True), (18.0, False)])
def test_pv_follows_the_sun_until_a_step_turns_it_down(amps, proved, tmp_path):
    """1.3 times 300 kW is 18.06 A at 12.47 kV, and it may reach the grid before it is curtailed."""
    more = f"""New PVSystem.sun Bus1=hub kV=12.47 Pmpp=500 kVA=500 Irradiance=0.6
Edit Line.main NormAmps={amps}"""
    path = feeder(tmp_path, {"a": 100, "b": 1e-6}, more=more)
    ders, spread = [{"element": "PVSystem.sun", "dispatchable": True}], {"pv": 0.3}
    case = prepare(fp.Study(problem="partition", feeder=path, der=ders, uncertainty=spread))
    plan = completed(case, fp.Plan(open=("Line.a",), dispatch={"PVSystem.sun": Setpoint(kw=200)}))
    order = safe_order(case, plan.model_copy(update={"needs": "nothing"}))
    opened = replace(order.steps[-1].state, outputs=order.start.outputs)
    assert steps_proof._held(order.judge, [opened]).proved == proved


def test_ieee_8500_collapses_in_opendss_where_the_proof_has_no_bounds(corpus):
    """With the taps as its file solves them, phase 1 up and the others down. The file's loads give
    way under 0.88 pu; a study's keep their power."""
    path = corpus / "ieee/8500-Node/Master.dss"
    held = ["Set MaxIterations=400", "Set MaxControlIter=100", "Solve", "Set ControlMode=off"]
    engine = compiled(path, *held, "Set Tolerance=1e-6")
    loads = [(d.Name(), d.kW(), d.kvar(), engine.CktElement.BusNames()[0]) for d in engine.Loads]

    def lowest(level):
        for name, kw, kvar, bus in loads:
            factor = 1 + level * (1 if bus.split(".")[0].lower().endswith("a") else -1)
            engine.Loads.Name(name)
            engine.Loads.kW(kw * factor)
            engine.Loads.kvar(kvar * factor)
        engine("Solve")
        volts = np.array(engine.Circuit.AllBusMagPu())
        return volts[volts > 0.05].min() if engine.Solution.Converged() else None

    assert 0.83 < lowest(0.1) < 0.85
    engine(
        "BatchEdit Load..* " + " ".join(f"{k.replace('_', '')}={v}" for k, v in LOAD_BAND.items())
    )
    falls = [lowest(level) for level in (0.06, 0.07, 0.08, 0.085)]
    assert falls[1] - falls[2] > 1.5 * (falls[0] - falls[1]) and falls[3] is None
