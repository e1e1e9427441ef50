"""Replay operating points in OpenDSS, on the feeder's own commands: the independent judge."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import repeat

import numpy as np
from scipy import sparse

from feederproof.interop.opendss.commands import dss_name
from feederproof.interop.opendss.engine import as_complex, run, solve
from feederproof.network import Branch, Bus, Load
from feederproof.network.currents import limited_currents
from feederproof.network.wiring import Rows, Wiring, columns, objects
from feederproof.powerflow.legs import from_entries
from feederproof.study.limits import Check
from feederproof.study.plan.commands import former_name, generator_name, plan_commands
from feederproof.validation.audit import coil_currents
from feederproof.validation.evaluator import LimitEvaluator
from feederproof.validation.loaded import LoadedFeeder
from feederproof.validation.points import Points, Readings

TOLERANCE = 2e-5  # by which OpenDSS may show a limit exceeded, in the limit's own unit
_ENERGISED_PU = 0.3
_CONVERGENCE = (1e-8, 1e-6)  # the second is for circuits whose rounding noise exceeds the first
_Located = tuple[sparse.csr_array, dict[str, list[tuple]]]


class Replay:
    """The plan in this thread's engine. Every reading is the engine's own."""

    def __init__(self, evaluator: LimitEvaluator) -> None:
        self.evaluator, network, case = evaluator, evaluator.network, evaluator.case
        self._loaded = LoadedFeeder.after(case, plan_commands(case, evaluator.plan))
        self.engine, self._audit, node = self._loaded.engine, self._loaded.audit, self._loaded.node
        self.overlooked: dict[int, tuple[Check, float]] = {}
        circuit, whole = evaluator.circuit, network.wiring
        self._base_v = circuit.base_v.copy()
        for bus, volts in self._audit.bases.items():
            if bus in circuit.buses:
                self._base_v[[circuit.index[bus, n] for n in circuit.buses[bus].phasors]] = volts
        names = whole.rows(_node_names, tuple(network.buses.values()))[1].tolist()
        theirs = np.array([*map(node.get, names, repeat(-1)), -1])
        self._nodes = theirs[circuit.place >= 0]
        monitored = evaluator.currents.names, dict(self._audit.start)
        last = self._loaded.located
        located: _Located = last[1] if last and last[0] == monitored else self._locate_currents()
        self._currents, self._coils = located
        self._loaded.located = monitored, located
        self._running: list[int] = np.flatnonzero(evaluator.live & ~evaluator.forms).tolist()
        number = {der.name: k for k, der in enumerate(network.ders)}
        self._sources = [
            (
                former_name(network.ders[number[s.name]]) if s.name in number else dss_name(s),
                number.get(s.name),
                s,
            )
            for s in evaluator.circuit.sources
        ]
        self._leg_load, bus, *ends = whole.rows(_load_legs, network.loads)
        self._leg_ends = theirs[np.array(ends)]
        self._least_volts = whole.bus_kv[bus] * 1e3 * _ENERGISED_PU

    def read(self, points: Points) -> Readings:
        """Solve each point. One that does not converge reads NaN.

        So does one that breaks only a limit that the engine has and we lack: see `overlooked`.
        """
        evaluator, engine, count = self.evaluator, self.engine, len(points)
        voltage = np.full((len(self._nodes), count), np.nan, dtype=complex)
        currents = np.full((self._currents.shape[0], count), np.nan, dtype=complex)
        wires = np.full((len(evaluator.circuit.source_of), count), np.nan, dtype=complex)
        der_kva, served = np.zeros_like(points.der_kva), np.full(count, np.nan)
        unserved = np.zeros(points.load.shape, dtype=bool)
        audited = {}
        for k in range(count):
            self._set(points, k)
            if not self._solve():
                continue
            volts = np.append(as_complex(engine.Circuit.AllBusVolts()), 0)
            voltage[:, k] = volts[self._nodes] / self._base_v
            dead = abs(np.subtract(*volts[self._leg_ends])) < self._least_volts
            unserved[self._leg_load[dead], k] = True
            amps = as_complex(engine.PDElements.AllCurrents()) if self._audit.start else np.zeros(0)
            currents[:, k] = self._currents @ amps[: self._currents.shape[1]]
            for name, coils in self._coils.items():
                own = coil_currents(engine, name)
                for row, phase, winding, most in coils:
                    currents[row, k] = own[phase, winding] / most
            delivered = []
            for name, der, source in self._sources:
                delivered.append(self._delivered(name)[: len(source.emf_v)])
                if der is not None:
                    der_kva[der, k] = delivered[-1].sum()
            wires[:, k] = np.concatenate(delivered)
            for j in self._running:
                der_kva[j, k] = self._delivered(generator_name(evaluator.network.ders[j])).sum()
            supplied = wires[:, k].real.sum() + der_kva[self._running, k].real.sum()
            # The engine's own total of losses leaves out the shunts.
            served[k] = supplied - as_complex(engine.PDElements.AllPowers()).real.sum()
            if (worst := self._audit.worst(amps, der_kva[:, k])) and worst[1] > 5 * TOLERANCE:
                audited[k] = worst
        phasors = np.vstack(
            [
                currents,
                wires[evaluator.rated_wires] / evaluator.wire_kva,
                evaluator.unbalance(voltage),
            ]
        )
        readings = Readings(
            abs(evaluator.voltages.matrix @ voltage), phasors, der_kva, unserved, served
        )
        excess = evaluator.excess(readings, points) if audited else np.zeros((0, count))
        self.overlooked = {k: at for k, at in audited.items() if (excess[:, k] <= TOLERANCE).all()}
        for values in (readings.volts, readings.phasors):
            values[:, list(self.overlooked)] = np.nan
        return readings

    def spoil(self) -> None:
        """Say that the engine is to be changed by other means, so that no later replay uses it."""
        self._loaded.spoil()

    def load_kw(self) -> np.ndarray:
        """What each load draws in the last solution."""
        return np.array(
            [-self._delivered(dss_name(load)).real.sum() for load in self.evaluator.network.loads]
        )

    def _set(self, points: Points, k: int) -> None:
        engine, ders = self.engine, self.evaluator.network.ders
        self._loaded.set_load(points.load[:, k])
        commands = []
        for j in self._running:
            if not k or points.der_kva[j, k] != points.der_kva[j, k - 1]:
                power = points.der_kva[j, k]
                commands.append(
                    f'Edit "{generator_name(ders[j])}" kW={power.real:.12g} kvar={power.imag:.12g}'
                )
        for (name, _, source), turns in zip(self._sources, points.angle, strict=True):
            if turns.any():
                self.spoil()
                commands.append(
                    f'Edit "{name}" Angle={np.degrees(np.angle(source.emf_v[0]) + turns[k]):.12g}'
                )
        run(engine, commands)

    def _solve(self) -> bool:
        for tolerance in _CONVERGENCE:
            self.engine.Solution.Convergence(tolerance)
            if solve(self.engine):
                return True
            run(self.engine, ["Init"])
        return False

    def _delivered(self, name: str) -> np.ndarray:
        if self.engine.Circuit.SetActiveElement(name) < 0:
            raise LookupError(f"OpenDSS has no {name}")
        return -as_complex(self.engine.CktElement.Powers())

    def _locate_currents(self) -> _Located:
        """Our monitored currents from the engine's list of all; and by transformer, its coils."""
        evaluator, start, network = self.evaluator, self._audit.start, self.evaluator.network
        ratings, live = evaluator.case.study.limits.ratings, evaluator.circuit.buses
        rows = network.wiring.rows(_limited, network.branches, ratings)
        pairs = zip(*(column.tolist() for column in rows), strict=True)
        limited = [(network.branches[k], each) for k, each in pairs]
        limited = [pair for pair in limited if pair[0].terminals[0].bus in live]
        entries, coils = [], defaultdict(list)
        for row, (branch, (name, each)) in enumerate(limited):
            if each.coil:
                winding, phase = divmod(each.places[0], len(branch.terminals[0].nodes))
                coils[name].append((row, phase, winding, each.amps))
            else:
                entries += [(row, start[name] + place, 1 / each.amps) for place in each.places]
        width = max((column for _, column, _ in entries), default=-1) + 1
        return from_entries(entries, (len(limited), width)), coils


def _limited(_: Wiring, branches: Sequence[Branch], ratings: str) -> Rows:
    found = [
        (k, (dss_name(branch).lower(), each))
        for k, branch in enumerate(branches)
        for each in limited_currents(branch, ratings)
        if each.binds
    ]
    return np.array([k for k, _ in found], dtype=int), objects([each for _, each in found])


def _node_names(_: Wiring, buses: Sequence[Bus]) -> Rows:
    owner = [k for k, bus in enumerate(buses) for _ in bus.phasors]
    names = [f"{bus.name}.{node}" for bus in buses for node in bus.phasors]
    return np.array(owner, dtype=int), objects(names)


def _load_legs(wiring: Wiring, loads: Sequence[Load]) -> Rows:
    legs = [
        (k, wiring.bus_number[bus], *(wiring.index.get((bus, node), -1) for node in leg))
        for k, load in enumerate(loads)
        for bus in [load.terminal.bus]
        for leg in load.legs
    ]
    return columns(legs, 4)
