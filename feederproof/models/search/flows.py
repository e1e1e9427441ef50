"""One fed area in full AC: its settings in, and the readings of its limits out."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import sparse

from feederproof.models.formulations.lindist3flow.block import tap_range
from feederproof.models.search.layouts import FedArea
from feederproof.network import Branch, Capacitor, Der, Transformer, with_tap
from feederproof.powerflow.ac import Flow
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.powerflow.monitored import (
    monitored_loadings,
    monitored_sequences,
    monitored_voltages,
)
from feederproof.powerflow.switched import SwitchedCircuit
from feederproof.study.case import Case
from feederproof.study.limits import VOLTAGE_WEIGHT, Check, energy_window
from feederproof.study.plan.operate import as_source

_CALL_NODES = 1500  # the overhead of one power flow, as a number of nodes


@dataclass(frozen=True, eq=False)
class Settings:
    """The former's `voltage` in pu, and each DER's kVA by scenario.

    `steps` has each regulator's steps from today's tap, then each bank's state: 0, 1, or -1 for a
    bank that is left partly on.
    """

    voltage: float
    steps: np.ndarray
    der_kva: np.ndarray

    @property
    def is_steady(self) -> bool:
        """Whether each DER gives the same in every scenario."""
        return bool((self.der_kva == self.der_kva[:, :1]).all())

    def widened(self, scenarios: int) -> "Settings":
        """For so many scenarios: those that it lacks have the outputs of the first."""
        columns = np.arange(scenarios)
        return replace(self, der_kva=self.der_kva[:, columns * (columns < self.der_kva.shape[1])])


@dataclass(frozen=True, eq=False)
class AreaReadings:
    """A phasor for each of an area's limits and each scenario, with the flow that gave them."""

    phasors: np.ndarray
    flow: Flow


class AcNetwork:
    """A case's network and limits, assembled once for every layout.

    `work` counts the nodes solved so far. Searches are budgeted by it, and not by the clock, so
    that a slow machine finds the same plan.
    """

    def __init__(self, case: Case, formers: Sequence[Der]) -> None:
        self.case, self.formers, self.work = case, tuple(formers), 0
        network, graph, limits = case.network, case.graph, case.study.limits
        self.regulated = [
            (network.get(r.transformer, Transformer), r.winding) for r in case.regulators
        ]
        self.banks = [network.get(name, Capacitor) for name in sorted(case.capacitors)]
        self.adjustable: list[Branch] = [*(t for t, _ in self.regulated), *self.banks]
        sources = [as_source(der, network, 1.0) for der in formers]
        self.switched = SwitchedCircuit(network, graph, sources, {b.name for b in self.adjustable})
        self.circuit = circuit = self.switched.circuit
        self.der_block = self._blocks(der.terminal.bus for der in network.ders)
        self.load_block = self._blocks(load.terminal.bus for load in network.loads)
        self.adjustable_block = self._blocks(b.terminals[0].bus for b in self.adjustable)
        self.grid_sources = len(circuit.sources) - len(formers)
        self.today = np.array(
            [0] * len(self.regulated)
            + [all(bank.states) or -any(bank.states) for bank in self.banks],
            dtype=int,
        )
        self.step_range = np.array(
            [tap_range(*pair) for pair in self.regulated] + [(0, 1)] * len(self.banks)
        ).reshape(-1, 2)
        self.kw_range = np.array([_kw_range(der, case) for der in network.ders]).reshape(-1, 2)
        self.adjusted = cache(self._adjusted)

        negative, positive = monitored_sequences(circuit)
        parts = {
            "voltage": monitored_voltages(circuit),
            "loading": monitored_loadings(circuit, circuit.branches, limits.ratings),
            **({} if limits.unbalance is None else {"unbalance": negative}),
        }
        self.matrix = sparse.vstack([part.matrix for part in parts.values()], format="csr")
        self.positive = positive.matrix if "unbalance" in parts else None
        self.checks = [Check(kind, *name) for kind, part in parts.items() for name in part.names]
        self.bounds = np.hstack([case.bounds(kind, part.names) for kind, part in parts.items()])
        self.weight = np.array([1 if c.kind == "loading" else VOLTAGE_WEIGHT for c in self.checks])
        nodes = np.concatenate([part.node for part in parts.values()])
        self.row_block = self._blocks(circuit.keys[node][0] for node in nodes)
        link_of = {s.name: k for k, link in enumerate(graph.links) for s in link.switches}
        self.row_link = np.array([link_of.get(c.element, -1) for c in self.checks], dtype=int)
        unfed = (circuit.is_phase & ~circuit.is_fed).astype(float)
        is_loading = np.array([check.kind == "loading" for check in self.checks], dtype=bool)
        self.row_counts = is_loading | (abs(self.matrix) @ unfed == 0)
        number = {branch.name: k for k, branch in enumerate(self.adjustable)}
        self.row_adjustable = np.array([number.get(c.element, -1) for c in self.checks], dtype=int)

    def _blocks(self, buses: Iterable[str]) -> np.ndarray:
        return np.array([self.case.graph.block_of[bus] for bus in buses], dtype=int)

    def _adjusted(self, k: int, step: int) -> tuple[Branch, sparse.csr_array]:
        """An adjustable branch at one setting, with the rows that then give its currents."""
        branch = self.adjustable[k]
        if step != self.today[k] and isinstance(branch, Transformer):
            winding = self.regulated[k][1]
            tap = round(branch.windings[winding].tap + step * branch.windings[winding].tap_step, 10)
            branch = with_tap(branch, winding, tap)
        elif step != self.today[k] and isinstance(branch, Capacitor):
            branch = replace(branch, states=(bool(step),) * len(branch.states))
        ratings = self.case.study.limits.ratings
        return branch, monitored_loadings(self.circuit, [branch], ratings).matrix


class AreaFlow:
    """The limits of one area, each a phasor whose size must lie between `low` and `high`.

    They are the network's, then each rated conductor of the sources, then a former's kW and kvar.
    Those last two are `signed`: their real part counts, and not their size.
    """

    def __init__(self, network: AcNetwork, area: FedArea) -> None:
        self.network, self.area, circuit = network, area, network.circuit
        graph, ders = network.case.graph, network.case.network.ders
        self.live = np.zeros(len(graph.blocks), dtype=bool)
        self.live[list(area.blocks)] = True
        self._closed = np.zeros(len(graph.links) + 1, dtype=bool)
        self._closed[[*area.links, -1]] = True
        self.rows = np.flatnonzero(
            self.live[network.row_block] & self._closed[network.row_link] & network.row_counts
        )
        self.former = network.formers[area.former] if area.former >= 0 else None
        self._on = np.arange(len(circuit.sources)) == network.grid_sources + area.former
        if not self.former:
            self._on = np.arange(len(circuit.sources)) < network.grid_sources
        self.adjustable = np.flatnonzero(self.live[network.adjustable_block])
        self.ders = np.flatnonzero(self.live[network.der_block])
        self.followers = np.array(
            [k for k in self.ders if ders[k].dispatchable and ders[k] is not self.former], dtype=int
        )
        self._former_at = [k for k in self.ders if ders[k] is self.former]
        owners = [circuit.sources[k] for k in circuit.source_of]
        self._wires = [
            k for k, s in enumerate(owners) if self._on[circuit.source_of[k]] and s.kva < math.inf
        ]
        self._wire_mva = (
            np.array([owners[k].kva / len(owners[k].emf_v) for k in self._wires]) / BASE_KVA
        )
        self._own = [Check("kva", owners[k].name) for k in self._wires]
        own = [(-math.inf, 1.0)] * len(self._wires)
        if der := self.former:
            self._own += [Check("kw", der.name), Check("kvar", der.name)]
            own += [tuple(network.kw_range[self._former_at[0]] / der.kva)]
            own += [(der.min_kvar / der.kva, der.max_kvar / der.kva)]
        self.low, self.high = np.hstack([network.bounds[:, self.rows], np.reshape(own, (-1, 2)).T])
        self.weight = np.append(network.weight[self.rows], np.ones(len(own)))
        self.signed = len(self.low) - 2 * bool(self.former)

    def read(
        self,
        settings: Settings,
        load: np.ndarray,
        voltage: np.ndarray | None = None,
        near: np.ndarray | None = None,
        tolerance: float = 1e-8,
    ) -> AreaReadings:
        """Solve each column of load multipliers, with the former at its own `voltage` if given.

        `near` holds node voltages to start from.
        """
        network, switched = self.network, self.network.switched
        adjusted = {k: network.adjusted(k, settings.steps[k]) for k in self.adjustable.tolist()}
        branches = (branch for branch, _ in adjusted.values())
        state = switched.energise(self._closed[:-1], self.live, self._on, branches)
        der_kva, share = settings.der_kva.copy(), None
        der_kva[self._former_at] = 0
        if self.former:
            share = self._on[:, None] * (settings.voltage if voltage is None else voltage)
        flow = switched.solve(
            state, network.circuit.leg_power(load, der_kva), share, tolerance, near
        )
        network.work += _CALL_NODES + len(state.factors.order) * (2 + load.shape[1])
        phasors = network.matrix @ flow.voltage
        for k, (_, matrix) in adjusted.items():
            if settings.steps[k] != network.today[k]:
                phasors[network.row_adjustable == k] = matrix @ flow.voltage
        if network.positive is not None and (count := network.positive.shape[0]):
            phasors[-count:] /= np.maximum(abs(network.positive @ flow.voltage), 1e-9)
        parts = [phasors[self.rows], flow.source_mva[self._wires] / self._wire_mva[:, None]]
        if self.former:
            total = flow.source_mva.sum(axis=0) * BASE_KVA / self.former.kva
            parts += [total.real, total.imag]
        return AreaReadings(np.vstack(parts), flow)

    def sizes(self, phasors: np.ndarray) -> np.ndarray:
        """What the limits apply to."""
        return np.vstack([abs(phasors[: self.signed]), phasors[self.signed :].real])

    def excess(self, phasors: np.ndarray) -> np.ndarray:
        """By how much each limit is exceeded in each scenario, weighted; negative is margin."""
        sizes = self.sizes(phasors)
        excess = np.maximum(sizes - self.high[:, None], self.low[:, None] - sizes)
        if self.former and self.former.ramp < math.inf:
            swing = self.former.ramp * self.former.rated_kw / self.former.kva
            excess[-2] = np.maximum(excess[-2], np.ptp(sizes[-2]) / 2 - swing)
        return excess * self.weight[:, None]

    def breach(self, row: int, size: float) -> tuple[Check, float, int]:
        """The limit that a reading breaks, its value, and the block that it is in or -1."""
        network, over = self.network, size > self.high[row]
        limit = float(self.high[row] if over else self.low[row])
        if row < len(self.rows):
            check, block = network.checks[self.rows[row]], int(network.row_block[self.rows[row]])
            kind = ("vmax" if over else "vmin") if check.kind == "voltage" else check.kind
            return check._replace(kind=kind), limit, block
        check = self._own[row - len(self.rows)]
        if row < self.signed:
            return check, limit, -1
        if self.low[row] <= size <= self.high[row]:
            return check._replace(kind="ramp_max"), size, -1
        return check._replace(kind=check.kind + ("_max" if over else "_min")), limit, -1


def _kw_range(der: Der, case: Case) -> tuple[float, float]:
    if not der.dispatchable:
        return der.kw, der.kw
    low, high = energy_window(der, case.horizon.duration_h)
    return max(der.min_kw, low, -der.kva), min(der.max_kw, high, der.kva)
