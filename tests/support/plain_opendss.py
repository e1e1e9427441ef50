"""OpenDSS with none of our code: where expected values come from."""

import json
from functools import cache

import numpy as np
import opendssdirect
import pytest


@cache
def _context():
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine.Basic.AllowEditor(False)
    return engine


def compiled(path, *commands):
    """The engine after compiling a file and running the commands."""
    engine = _context()
    engine("Clear")
    engine("Set DefaultBaseFrequency=60")
    engine(f'Redirect "{path}"')
    for command in commands:
        engine(command)
    return engine


def node_volts(engine):
    """Each node's complex voltage to ground, by `bus.node`."""
    volts = np.array(engine.Circuit.AllBusVolts(), dtype=float).view(complex)
    return dict(zip(engine.Circuit.AllNodeNames(), volts, strict=True))


def load_kw(engine):
    """What each load draws, by `Load.name`."""
    return {f"Load.{load.Name()}": sum(engine.CktElement.Powers()[::2]) for load in engine.Loads}


def load_voltages_pu(engine):
    """The voltage across each leg of each energised load, in pu of its bus's base."""
    found = []
    for load in engine.Loads:
        volts = np.array(engine.CktElement.Voltages(), dtype=float).view(complex)
        phases, delta = load.Phases(), load.IsDelta()
        engine.Circuit.SetActiveBus(engine.CktElement.BusNames()[0])
        across = (volts - np.roll(volts, 1)) / 3**0.5 if delta else volts[:phases] - volts[-1]
        found += list(abs(across) / (engine.Bus.kVBase() * 1e3))
    return np.array([value for value in found if value > 0.3])


def worst_line_loading(engine):
    """The highest current in any line, as a share of its normal rating."""
    return max(
        max(engine.CktElement.CurrentsMagAng()[::2]) / line.NormAmps() for line in engine.Lines
    )


def check_replay(folder, vmin=0.95, vmax=1.05, *, rel):
    """Plain OpenDSS serves the planned loads, and only those, within the limits."""
    plan = json.loads((folder / "result.json").read_text())["plan"]
    engine = compiled(folder / "replay.dss")
    assert engine.Solution.Converged()
    drawn = load_kw(engine)
    assert sum(drawn.values()) == pytest.approx(plan["served_kw"], rel=rel)
    assert all(abs(drawn[name]) < 1e-3 for name in plan["shed_loads"])
    volts = load_voltages_pu(engine)
    assert volts.min() >= vmin and volts.max() <= vmax
    return plan, engine
