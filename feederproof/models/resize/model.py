"""The problem of reconfiguration with renewable resizing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from feederproof.models.resize.running import Running, add_periods, periods_of
from feederproof.models.resize.setting import Setting
from feederproof.models.robust import Matrices, TwoStageProblem
from feederproof.models.topology import Topology, add_radial_islands, add_setpoints
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.uncertainty import BudgetSet


@dataclass(frozen=True)
class ResizeModel:
    """The compiled problem, with the expressions from which its plan is read.

    `periods` gives the period of each recourse variable and of each uncertain value.
    """

    problem: TwoStageProblem
    matrices: Matrices
    periods: tuple[np.ndarray, np.ndarray]
    topology: Topology
    running: Running
    cap_cost: Any

    def start(self, tree: np.ndarray) -> np.ndarray:
        """Values of x that leave only this tree's links free to conduct; NaN elsewhere."""
        feeds, variables = self.problem.first_stage.feeds, self.matrices.x_variables
        barred = {id(feeds[link, side]) for link, side in feeds if not tree[link]}
        return np.array([0.0 if id(each) in barred else np.nan for each in (*variables, None)])


def build_resize(setting: Setting, extend: Callable[[Any], None] | None = None) -> ResizeModel:
    """Choose a radial topology and caps at the least cost of switching, capping and running."""
    outputs, settings = setting.outputs, setting.case.study.resize
    reach = BudgetSet.box(np.minimum(outputs.capped.low, outputs.cap_range[0]), outputs.capped.high)
    problem = TwoStageProblem(reach, outputs.size_kw)
    cap_cost = _add_caps(problem, setting)
    topology = _add_topology(problem, setting)
    running = add_periods(problem, setting, topology, _renewable_mw(problem, setting), {})
    problem.minimize(settings.action_cost * topology.actions + cap_cost + running.cost)
    if extend:
        extend(problem.model)
    matrices = problem.compile()
    periods = periods_of(problem, matrices), outputs.period
    return ResizeModel(problem, matrices, periods, topology, running, cap_cost)


def _add_caps(problem: TwoStageProblem, setting: Setting) -> Any:
    """The caps, which the set expects to be the first x, and their cost."""
    outputs, first = setting.outputs, problem.first_stage
    first.cap = pyo.Var(range(len(outputs.capped)), bounds=lambda _, k: (*outputs.cap_range[:, k],))
    price = setting.case.study.resize.cap_cost_per_kwh * setting.forecast.step_h
    each = zip(outputs.size_kw, outputs.capped.high, first.cap.values(), strict=True)
    return price * pyo.quicksum(kw * (high - cap) for kw, high, cap in each)


def _add_topology(problem: TwoStageProblem, setting: Setting) -> Topology:
    """A tree that feeds every block in reach of the grid, with its taps and capacitors."""
    case, live = setting.case, [int(each) for each in setting.choices.live]
    topology = add_radial_islands(problem, case, setting.grid)
    for variable, value in zip(topology.live, live, strict=True):
        variable.bounds = (value, value)
    topology = replace(topology, live=live)
    return topology if setting.view else add_setpoints(problem, case, topology)


def _renewable_mw(problem: TwoStageProblem, setting: Setting) -> list[dict[int, Any]]:
    outputs = setting.outputs

    def mw(t: int, k: int) -> Any:
        if outputs.entry[t, k] < 0:
            return 0.0
        value = problem.uncertain[outputs.entry[t, k]]
        return (outputs.centre_kw[t, k] + outputs.unit_kw[t, k] * value) / BASE_KVA

    renewables = np.flatnonzero(outputs.renewable).tolist()
    return [{k: mw(t, k) for k in renewables} for t in range(setting.periods)]
