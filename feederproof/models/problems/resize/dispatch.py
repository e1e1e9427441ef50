"""Operate a plan on any day: the cheapest dispatch of its stores and generators."""

import numpy as np

from feederproof.models.components.dispatcher import Dispatcher
from feederproof.models.components.topology import Topology
from feederproof.models.engine import TwoStageProblem
from feederproof.models.problems.resize.data import ResizeData
from feederproof.models.problems.resize.recourse import add_periods, periods_of
from feederproof.network import Capacitor, Transformer
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.plan import Plan
from feederproof.study.scenarios import Operation, Scenarios
from feederproof.study.uncertainty import BudgetSet

_MARGIN = 2e-3  # to each limit, where it can be had: 0.0004 pu, or 0.2 % of a rating


class DayOperator:
    """Needs only the study and the plan. Where every store has windows, each period is dispatched
    without knowing the later ones. It pickles."""

    def __init__(self, data: ResizeData, plan: Plan) -> None:
        assert plan.schedule
        ders, periods, windows = data.case.network.ders, data.periods, plan.schedule.window_kw
        self._renewable_ders = np.flatnonzero(data.renewables.renewable)
        caps = [plan.schedule.cap_kw.get(der.name, (np.inf,) * periods) for der in ders]
        self._caps = np.reshape(caps, (-1, periods)).T
        ranges = [windows.get(der.name, [(der.min_kw, der.max_kw)] * periods) for der in ders]
        self._low, self._high = np.reshape(ranges, (-1, periods, 2)).T
        self._held = [k for k, der in data.stores.items() if der.name not in windows]

        most = np.tile([ders[k].rated_kw / BASE_KVA for k in self._renewable_ders], periods)
        problem = TwoStageProblem(BudgetSet.box(0 * most, most))
        values = iter(problem.uncertain.values())
        given = [{k: next(values) for k in self._renewable_ders.tolist()} for _ in range(periods)]
        running = add_periods(problem, data, fixed_topology(data, plan), given, windows)
        problem.minimize(running.cost)
        matrices = problem.compile()
        split = periods_of(problem, matrices), np.arange(periods).repeat(len(self._renewable_ders))
        self._dispatch = Dispatcher(
            problem, matrices, np.zeros(1), running.ders, _MARGIN, None if self._held else split
        )

    def __call__(self, days: Scenarios) -> Operation:
        """The checker may move a generator, or a store within its window, but no renewable."""
        assert days.available_kw is not None
        shape, at = days.available_kw.shape, self._renewable_ders
        taken = np.minimum(days.available_kw, self._caps)[..., at]
        powers = self._dispatch(taken.reshape(len(days), -1) / BASE_KVA)[0]
        der_kva = powers.reshape(*shape, 2) @ np.array([1, 1j]) * BASE_KVA
        low, high = (np.broadcast_to(side, shape).copy() for side in (self._low, self._high))
        for side in (low, high):
            side[..., at], side[..., self._held] = taken, der_kva.real[..., self._held]
        return Operation(der_kva, low, high)


def fixed_topology(data: ResizeData, plan: Plan) -> Topology:
    """The plan's switches, taps and capacitors as numbers."""
    case, network = data.case, data.case.network
    closed = np.array([link.name in plan.closed for link in case.graph.links], dtype=bool)
    taps, capacitors = {}, {}
    for regulator in case.regulators:
        transformer = network.get(regulator.transformer, Transformer)
        today, step = (
            transformer.windings[regulator.winding].tap,
            transformer.windings[regulator.winding].tap_step,
        )
        taps[transformer.name] = (plan.taps.get(transformer.name, today) - today) / (step or 1)
    for name in case.capacitors:
        bank = network.get(name, Capacitor)
        live = data.topologies.live[case.graph.block_of[bank.terminals[0].bus]]
        capacitors[name] = int(live and plan.capacitors.get(name, all(bank.states)))
    conducts = (closed & data.topologies.usable).astype(int).tolist()
    live_blocks = data.topologies.live.astype(int).tolist()
    return Topology(live_blocks, conducts, closed.tolist(), taps=taps, capacitors=capacitors)
