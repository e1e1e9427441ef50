"""Topologies to try first, by branch exchange on an AC estimate of the cost. It proves nothing."""

from collections.abc import Callable

import numpy as np

from feederproof.models.resize.setting import Setting
from feederproof.powerflow.ac import AcPowerFlow
from feederproof.powerflow.circuit import Circuit
from feederproof.powerflow.gauges import loading_gauges, voltage_gauges
from feederproof.study.operate import apply_plan
from feederproof.study.plan import Plan

_KEPT = 3
_RELIEF = 2.0  # times the load, bought again, for each pu of voltage or tenfold rating that fails


def promising_trees(setting: Setting, time_left: Callable[[], float]) -> list[np.ndarray]:
    """The best few trees that were met, best first, and then the one nearest to today's."""
    choices = setting.choices
    first = best = choices.first_tree
    scores = {best.tobytes(): _estimate(setting, best)}
    improved = True
    while improved and time_left() > 0:
        improved = False
        for tie in np.flatnonzero(choices.usable & ~best):
            for tree in choices.exchanges(best, best | (np.arange(len(best)) == tie)):
                if tree.tobytes() not in scores and time_left() > 0:
                    scores[tree.tobytes()] = _estimate(setting, tree)
                if scores.get(tree.tobytes(), np.inf) < scores[best.tobytes()] - 1e-9:
                    best, improved = tree, True
    ranked = sorted(scores, key=scores.__getitem__)[:_KEPT]
    return [*(np.frombuffer(key, dtype=bool) for key in ranked), first]


def _estimate(setting: Setting, tree: np.ndarray) -> float:
    """Switching, loss on a poor day, capping on a rich one, and relief of the limits that fail."""
    case, forecast, outputs = setting.case, setting.forecast, setting.outputs
    settings, actions = case.study.resize, setting.choices.actions(tree)
    if actions > setting.choices.max_actions:
        return np.inf
    capped = outputs.capped
    spread = (capped.limits / np.maximum(capped.budgets.sum(axis=1), 1)).min(initial=1)
    poor, rich = outputs.kw(spread * capped.low), outputs.kw(capped.high)
    excess, loss_kw = _in_ac(setting, tree, np.vstack([poor, rich]))
    if not np.isfinite(loss_kw).all():
        return 1e18
    (when_poor, when_rich), load_kw = (
        np.split(excess, 2, axis=1),
        np.array([d.kw for d in case.network.loads]),
    )
    rise = np.maximum(when_rich - when_poor, 1e-9)
    cut = np.clip(np.where(when_rich > when_poor, when_rich / rise, 0).max(axis=0), 0, 2)
    bought = _RELIEF * np.maximum(when_poor, 0).max(axis=0) * (forecast.load @ load_kw)
    bought += loss_kw[: setting.periods] * bool(setting.view)
    capping = settings.cap_cost_per_kwh * cut @ (rich - poor).sum(axis=1)
    running = (forecast.price_per_kwh @ bought + capping) * forecast.step_h
    return float(settings.action_cost * actions + running)


def _in_ac(setting: Setting, tree: np.ndarray, kw: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The excess over each limit and the loss, for each period of some days of renewables."""
    case, limits = setting.case, setting.case.study.limits
    states = setting.choices.states(tree)
    opened, closed = ([name for name in states if states[name] == side] for side in (False, True))
    circuit = Circuit(apply_plan(case, Plan(open=tuple(opened), closed=tuple(closed))))
    load = np.tile(setting.forecast.load, (len(kw) // setting.periods, 1))
    flow = AcPowerFlow(circuit).solve(load.T, kw.T.astype(complex), tolerance=1e-6)
    volts = abs(voltage_gauges(circuit).matrix @ flow.voltage)
    loading = abs(loading_gauges(circuit, circuit.branches, limits.ratings).matrix @ flow.voltage)
    excess = np.vstack([limits.vmin_pu - volts, volts - limits.vmax_pu, (loading - 1) / 10])
    return excess, flow.loss_kw
