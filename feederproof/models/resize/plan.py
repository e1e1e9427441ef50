"""Read a plan from the solved model, and hand a plan to the checker."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from feederproof.models.resize.dispatch import Operator
from feederproof.models.resize.model import ResizeModel
from feederproof.models.resize.setting import Setting
from feederproof.models.robust.mapping_ccg import CappedOutcome
from feederproof.models.topology import read_topology
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.checks import energy_window
from feederproof.study.commands import peak_period
from feederproof.study.operate import completed
from feederproof.study.plan import Plan, Schedule, Setpoint
from feederproof.study.scenarios import Recourse, Scenarios

_CORNERS = (12, 4)  # rich and poor days, each with its own choice of renewables that stray


def read_switches(setting: Setting, model: ResizeModel, x: np.ndarray) -> tuple[Plan, np.ndarray]:
    """The plan without its schedule, and its tree."""
    model.matrices.load(x)
    topology = model.topology
    if setting.view:  # the cone leaves taps where they are
        topology = replace(topology, taps={r.transformer: 0 for r in setting.case.regulators})
    tree = np.array([pyo.value(link) > 0.5 for link in topology.conducts], dtype=bool)
    return completed(setting.case, Plan(**read_topology(setting.case, topology))), tree


def read_schedule(setting: Setting, model: ResizeModel, outcome: CappedOutcome) -> Schedule:
    """The caps and the stores' windows."""
    assert outcome.x is not None
    outputs, ders = setting.outputs, setting.case.network.ders
    caps = outputs.kw(outcome.x[outputs.capped.cap])
    return Schedule(
        step_h=setting.forecast.step_h,
        load=(),
        cap_kw={ders[k].name: _series(caps[:, k]) for k in np.flatnonzero(outputs.renewable)},
        window_kw=_windows(setting, model, outcome),
        margins=tuple((*check, size) for check, size in setting.case.margins.by_check.items()),
    )


def operated(setting: Setting, plan: Plan) -> tuple[Plan, Recourse]:
    """The plan with its dispatch of the expected day, and the way to operate it on any other."""
    assert plan.schedule
    network, outputs, load = setting.case.network, setting.outputs, setting.forecast.load
    operator, expected = Operator(setting, plan), outputs.days(np.zeros((1, len(outputs.capped))))
    der_kva, peak = operator(expected).der_kva[0], peak_period(network, load)
    running = {network.ders[k].name: der_kva[:, k] for k in np.flatnonzero(setting.running)}
    by_load = {each.name: _series(load[:, k], 10) for k, each in enumerate(network.loads)}
    update = {
        "load": _series(load[:, 0], 10) if (load == load[:, :1]).all() else by_load,
        "kw": {name: _series(series.real) for name, series in running.items()},
        "kvar": {name: _series(series.imag) for name, series in running.items()},
    }
    schedule = plan.schedule.model_copy(update=update)
    dispatch = {n: Setpoint(kw=schedule.kw[n][peak], kvar=schedule.kvar[n][peak]) for n in running}
    plan = plan.model_copy(update={"schedule": schedule, "dispatch": dispatch})
    return plan, Recourse(outputs.sample, operator, expected, schedule.step_h)


def hard_days(setting: Setting, plan: Plan, known: list[np.ndarray]) -> Scenarios:
    """These vertices, and corners of the physical set under the plan's caps."""
    assert plan.schedule
    outputs, rng = setting.outputs, np.random.default_rng(0)
    caps = outputs.capped.high.copy()
    for k, der in enumerate(setting.case.network.ders):
        if der.name in plan.schedule.cap_kw and (at := outputs.entry[:, k] >= 0).any():
            above = np.array(plan.schedule.cap_kw[der.name]) - outputs.centre_kw[:, k]
            caps[outputs.entry[at, k]] = above[at] / outputs.unit_kw[at, k]
    physical = replace(outputs.capped, clips=True, levels=outputs.capped.levels - np.inf)
    leanings = rng.random((sum(_CORNERS), len(outputs.group_names)))[:, outputs.group]
    leanings[[0, -1]] = 1
    directions = np.repeat([1, -1], _CORNERS)[:, None] * leanings * outputs.size_kw
    corners = [physical.worst(direction, caps) for direction in directions]
    return outputs.days(np.unique(np.array([*known, *corners]).round(9), axis=0))


def _windows(
    setting: Setting, model: ResizeModel, outcome: CappedOutcome
) -> dict[str, tuple[tuple[float, float], ...]]:
    """Each store's least and most kW by period; none if the proof dispatched whole days."""
    assert outcome.policy and outcome.x is not None
    if len(outcome.policy.periods) < setting.periods:
        return {}
    column = {id(variable): k for k, variable in enumerate(model.matrices.y_variables)}
    lower, upper = (side * BASE_KVA for side in outcome.policy.ranges(outcome.x))
    windows = {}
    for k, drawn in model.running.drawn_mw.items():
        der = setting.controlled[k]
        low = lower[[column[id(period[k][0])] for period in model.running.ders]]
        emptying = upper[[column[id(variable)] for variable in drawn]]
        high = np.minimum(emptying * der.discharge_efficiency, emptying / der.charge_efficiency)
        # The first period's state of charge joins no periods, so the windows leave it out.
        least, most = energy_window(der, setting.forecast.step_h)
        most = 0.0 if setting.periods == 1 and setting.case.study.resize.refill else most
        low[0], high[0] = max(low[0], least), min(high[0], most)
        low, high = np.clip([np.minimum(low, high), high], der.min_kw, der.max_kw)
        windows[der.name] = tuple(zip(_series(low), _series(high), strict=True))
    return windows


def _series(values: np.ndarray, digits: int = 6) -> tuple[float, ...]:
    return tuple((values.round(digits) + 0.0).tolist())
