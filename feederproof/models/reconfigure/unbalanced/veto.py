"""Pass over plans that fail in AC, where no margin on the linear model tells them apart.

LinDist3Flow's currents do not follow the voltage. So a margin that rules out one plan, for a sag
under an element that is at its rating, rules out every plan.
"""

import numpy as np

from feederproof.powerflow.ac import AcPowerFlow
from feederproof.powerflow.circuit import Circuit
from feederproof.powerflow.gauges import loading_gauges, voltage_gauges
from feederproof.study.case import Case
from feederproof.study.operate import apply_plan
from feederproof.study.plan import Plan

_TOLERANCE = 1e-6


def fails_in_ac(case: Case, plan: Plan, points: np.ndarray) -> bool:
    """Whether a voltage or a current is beyond its limit at any row of load multipliers."""
    limits, margins = case.study.limits, case.margins
    circuit = Circuit(apply_plan(case, plan))
    voltage = AcPowerFlow(circuit).solve(points.T).voltage
    volts = voltage_gauges(circuit)
    loading = loading_gauges(circuit, circuit.branches, limits.ratings)
    fed = np.array([circuit.keys[node] in circuit.fed for node in volts.node])
    pu = abs(volts.matrix @ voltage)
    excess = [
        (limits.vmin_pu + margins.of("vmin", volts.names) - pu.min(axis=1))[fed],
        (pu.max(axis=1) - limits.vmax_pu + margins.of("vmax", volts.names))[fed],
        abs(loading.matrix @ voltage).max(axis=1) - 1 + margins.of("loading", loading.names),
    ]
    return not (np.concatenate(excess) <= _TOLERANCE).all()
