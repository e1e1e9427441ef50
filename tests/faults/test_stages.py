"""A pickup comes before its DERs return, so a plan that holds may have no plain order."""

import pyomo.environ as pyo
import pytest
from support.plain_opendss import compiled

import feederproof as fp
from feederproof.models.search.plans import cost_of
from feederproof.study.plan.operate import completed
from feederproof.workflow.contingencies.searches import FaultSearches
from feederproof.workflow.prepare import prepare

# The weak tie carries 800 kW: both loads with the PV, or one without it.
FEEDER = """Clear
New Circuit.t BasekV=12.47 Bus1=s MVAsc3=5000 MVAsc1=5000
New Line.cb Bus1=s Bus2=h Switch=yes
New Line.main Bus1=h Bus2=a R1=0.1 X1=0.1 C1=0 C0=0 Length=1 Units=km NormAmps=400
New Line.sw1 Bus1=a Bus2=b Switch=yes
New Line.sw2 Bus1=b Bus2=c Switch=yes
New Line.other Bus1=s Bus2=o R1=0.1 X1=0.1 C1=0 C0=0 Length=1 Units=km NormAmps=37
New Line.weak Bus1=o Bus2=b Switch=yes
New Load.b Bus1=b kV=12.47 kW=600 pf=1
New Load.c Bus1=c kV=12.47 kW=600 pf=1
New PVSystem.sun Bus1={pv} kV=12.47 kVA=900 Pmpp=900 pf=1
{more}
Set VoltageBases=[12.47]
CalcVoltageBases
Open Line.weak 1
{opened}
"""
LONG_WAY = {
    "more": "New Line.t1 Bus1=s Bus2=m Switch=yes\nNew Line.t2 Bus1=m Bus2=c Switch=yes",
    "opened": "Open Line.t1 1\nOpen Line.t2 1",
}


def study(tmp_path, pv, more="", opened="", **keys):
    (feeder := tmp_path / "feeder.dss").write_text(FEEDER.format(pv=pv, more=more, opened=opened))
    keys |= {"validation": {"samples": 1, "workers": 1}, "switching": {"breakers": ["Line.cb"]}}
    return fp.Study(problem="partition", feeder=feeder, **keys)


def swept(study):
    elements = {"contingencies": {"elements": ["Line.main"]}}
    result = fp.contingencies(study.updated(elements))
    return next(result.table("contingencies").itertuples()), result.table("steps")


def alone(study):
    result = fp.run(study.updated({"grid": {"faults": ["Line.main"]}}))
    assert result.passed
    return result.plan, result.table("switching")


def switched(steps):
    pairs = zip(steps.action, steps.element, strict=True)
    return [f"{verb} {name[5:]}" for verb, name in pairs if verb in ("open", "close")]


def test_the_weak_tie_bears_both_loads_only_with_the_pv(tmp_path):
    def amps(*more):
        fed = "Open Line.cb 1", "Open Line.sw1 1", "Close Line.weak 1"
        engine = compiled(study(tmp_path, "b").feeder, *fed, *more, "Solve")
        engine.Circuit.SetActiveElement("Line.other")
        return engine.CktElement.CurrentsMagAng()[0]

    off = "Disable PVSystem.sun"
    assert max(amps(), amps(off, "Open Line.sw2 1")) < 37 < amps(off)


@pytest.mark.parametrize("plan_for", [swept, alone])
def test_the_part_with_the_pv_is_picked_up_first(tmp_path, plan_for):
    found, steps = plan_for(study(tmp_path, "b"))
    assert found.served_kw == 1200
    assert switched(steps) == ["open cb", "open sw1", "open sw2", "close weak", "close sw2"]


@pytest.mark.parametrize("plan_for", [swept, alone])
def test_two_ties_are_fewer_actions_than_one_and_a_stage(tmp_path, plan_for):
    found, steps = plan_for(study(tmp_path, "b", **LONG_WAY))
    assert found.served_kw == 1200
    assert sorted(switched(steps)) == ["close t1", "close t2", "open cb", "open sw1"]


def test_a_load_that_cannot_be_picked_up_names_its_limit(tmp_path):
    row, steps = swept(study(tmp_path, "c"))
    assert (row.verdict, row.served_kw, row.held_back_kw) == ("pass", 600, 600)
    assert (row.limit, row.limit_element) == ("steps", "Line.other")
    assert switched(steps) == ["open cb", "open sw1", "open sw2", "close weak"]
    assert not steps.note.str.contains("for now").any()


@pytest.mark.parametrize("plan_for", [swept, alone])
def test_the_former_that_can_start_the_island_does(tmp_path, plan_for):
    ders = [
        {"name": name, "bus": "c", "kw": kw, "kva": kw, "grid_forming": True}
        for name, kw in (("small", 500), ("large", 1500))
    ]
    locked = {"switching": {"locked": ["Line.weak"]}}
    found, steps = plan_for(study(tmp_path, "c", der=ders).updated(locked))
    assert found.served_kw == 1200
    assert steps.element[steps.action == "form"].item().endswith("large")
    assert "open sw2" not in switched(steps)
    idle = steps[(steps.action == "set") & (steps.kw == 0) & (steps.kvar == 0)]
    assert idle.empty


def test_the_state_that_steps_did_reach_keeps_the_users_constraints(tmp_path):
    def keep_together(model):
        first = model.first_stage
        first.together = pyo.Constraint(expr=first.closed["Line.sw2"] >= 1)

    faulted = study(tmp_path, "c", grid={"faults": ["Line.main"]})
    assert "Line.sw2" in fp.run(faulted).plan.open
    assert "Line.sw2" not in fp.run(faulted, constraints=keep_together).plan.open


@pytest.mark.parametrize("switch", ["Line.sw2", "Line.sw3"])
def test_either_of_two_switches_in_series_sheds_at_the_same_cost(tmp_path, switch):
    """The search decides only one of them, but a stage may leave the other open."""
    given = study(tmp_path, "c", more="New Line.sw3 Bus1=m Bus2=c Switch=yes")
    feeder = tmp_path / "feeder.dss"
    feeder.write_text(feeder.read_text().replace("Bus1=b Bus2=c", "Bus1=b Bus2=m"))
    case = prepare(given)
    search = FaultSearches(case).full(case)
    assert len({"Line.sw2", "Line.sw3"} & search.network.case.operable) == 1
    shed = 600 * given.partition.shed_cost_per_kwh * given.partition.duration_h
    cost = cost_of(search, completed(case, fp.Plan(open=(switch,))))
    assert cost == pytest.approx(shed, abs=given.partition.action_cost)
