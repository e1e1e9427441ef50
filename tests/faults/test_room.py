"""A plan that barely keeps a limit is given the room that its proof needs."""

from support.plain_opendss import compiled

import feederproof as fp
from feederproof.models.search.plans import hard_loadings, plan_of, with_room
from feederproof.study.solution import Clock
from feederproof.workflow.contingencies.searches import FaultSearches
from feederproof.workflow.prepare import prepare

FEEDER = """Clear
New Circuit.t BasekV=12.47 Bus1=s MVAsc3=5000 MVAsc1=5000
New Transformer.reg Buses=[s r] kVs=[12.47 12.47] kVAs=[20000 20000] XHL=0.01
New RegControl.reg Transformer=reg Winding=2 VReg=120 PTRatio=60 Band=4
New Line.long Bus1=r Bus2=a R1=0.3 X1=0.3 R0=0.3 X0=0.3 C1=0 C0=0 Length=6 Units=km
New Line.sw Bus1=a Bus2=b Switch=yes
New Load.b Bus1=b kV=12.47 kW=2500 pf=1 VMinpu=0.5
Set VoltageBases=[12.47]
CalcVoltageBases
"""


def test_a_tap_moves_for_the_proof(tmp_path):
    (feeder := tmp_path / "feeder.dss").write_text(FEEDER)

    def lowest(tap):
        held = "Set ControlMode=off Tolerance=1e-9", f"Edit Transformer.reg Wdg=2 Tap={tap}"
        return min(compiled(feeder, *held, "Edit Load.b kW=2750", "Solve").Circuit.AllBusMagPu())

    limits = {"vmin_pu": lowest(1) - 1e-4}
    keys = {"limits": limits, "uncertainty": {"load": 0.1}}
    case = prepare(fp.Study(problem="partition", feeder=feeder, **keys))
    search = FaultSearches(case).full(case)
    search.explore(Clock(60))
    plan = plan_of(search, search.best)
    assert plan.taps == {"Transformer.reg": 1}
    roomier = with_room(search, plan, hard_loadings(search))
    assert roomier.served_kw == 2500
    assert lowest(roomier.taps["Transformer.reg"]) > limits["vmin_pu"] + 2e-4
