"""`loads.band` with `loads.model`, against plain OpenDSS."""

import numpy as np
import pytest
from support.plain_opendss import compiled

import feederproof as fp
from feederproof.study.load_models import is_constant_power
from feederproof.study.plan.operate import completed
from feederproof.validation.checker import CheckerInput, FeasibilityChecker
from feederproof.validation.replay import Replay
from feederproof.workflow.prepare import prepare

FEEDER = """Clear
New Circuit.sag BasekV=12.47 Bus1=a
New Line.ab Bus1=a Bus2=b R1=4 X1=4 R0=4 X0=4 C1=0 C0=0 Length=1
New Load.power Bus1=b kV=12.47 kW=2000 kvar=500
New Load.current Bus1=b kV=12.47 kW=2000 kvar=500 Model=5 VMinpu=0.9
Set VoltageBases=[12.47]
CalcVoltageBases
"""


@pytest.mark.parametrize(
    ("model", "band", "edit"),
    [
        ("file", "file", "Status=variable"),
        ("file", "wide", "VMinpu=0.5"),
        ("constant_power", "file", "Model=1"),
        ("constant_power", "wide", "Model=1 VMinpu=0.5"),
    ],
)
def test_our_ac_and_the_replay_have_the_band_asked_for(model, band, edit, tmp_path):
    (path := tmp_path / "sag.dss").write_text(FEEDER)
    engine = compiled(path, f"BatchEdit Load..* {edit}", "Set Tolerance=1e-9 MaxIter=99", "Solve")
    lowest = np.min(engine.Circuit.AllBusMagPu())
    assert lowest < 0.89  # below both loads' own bands
    case = prepare(fp.Study(problem="partition", feeder=path, loads={"model": model, "band": band}))
    checker = FeasibilityChecker(CheckerInput(case, completed(case, fp.Plan())))
    for read in (checker.evaluator.read_ac, Replay(checker.evaluator).read):
        assert read(checker.proposer.setpoints).volts.min() == pytest.approx(lowest, abs=1e-6)
    assert any("VMinpu" in note.text for note in case.notes) == (band == "file")
    # The optimisers' bounds may not count on the full power of a load that gives way.
    assert is_constant_power(case.network.loads[0]) == (band == "wide")
