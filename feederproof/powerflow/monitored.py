"""The voltages and currents that limits apply to, as matrices over node voltages."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from feederproof.network import Branch, Bus, Line, switched
from feederproof.network.admittance import admittance, node_numbers
from feederproof.network.currents import coil_admittance, limited_currents
from feederproof.network.wiring import Rows, Wiring, columns, objects
from feederproof.powerflow.circuit import Circuit, Nodes
from feederproof.powerflow.legs import from_entries


@dataclass(frozen=True)
class MonitoredQuantities:
    """`matrix @ voltage` gives one phasor for each (element, detail) in `names`.

    `node` is the node at which each gauge sits.
    """

    names: list[tuple[str, str]]
    matrix: sparse.csr_array
    node: np.ndarray


def voltage_legs(bus: Bus) -> list[tuple[int, int]]:
    """The pairs of nodes across which a bus's voltage is limited."""
    phases = bus.phases
    if bus.grounded or len(phases) < 2:
        return [(phase, bus.neutral) for phase in phases]
    return list(zip(phases, phases[1:] + phases[:1], strict=True))[
        : 1 if len(phases) == 2 else None
    ]


def monitored_voltages(nodes: Nodes, *, binding: bool = True) -> MonitoredQuantities:
    """Voltages in pu: to neutral, or between phases where there is no ground.

    Here and below, `binding = False` gives instead those whose limits are only reported.
    """
    return _of_buses(nodes, _voltage_rows, binding)


def _voltage_rows(nodes: Wiring, buses: Sequence[Bus], binding: bool) -> Rows:
    names, entries, at = list[tuple[str, str]](), [], []
    for k, bus in enumerate(buses):
        for start, end in voltage_legs(bus) if bus.binds == binding else ():
            scale = 1 / math.sqrt(3) if end in bus.phases else 1.0
            entries.append((len(names), nodes.index[bus.name, start], scale))
            if end:
                entries.append((len(names), nodes.index[bus.name, end], -scale))
            at.append((k, nodes.index[bus.name, start]))
            names.append((f"bus {bus.name}", f"{start}-{end}" if end else str(start)))
    matrix = from_entries(entries, (len(names), len(nodes))).astype(float)
    return *columns(at, 2), objects(names), matrix


def _of_buses(nodes: Nodes, make: Callable[..., Rows], *options: Hashable) -> MonitoredQuantities:
    if isinstance(nodes, Circuit):
        return _live_part(nodes, make, tuple(nodes.network.buses.values()), *options)
    _, node, names, matrix = make(nodes, tuple(nodes.buses.values()), *options)
    return MonitoredQuantities(names.tolist(), matrix, node)


def _live_part(
    circuit: Circuit, make: Callable[..., Rows], elements: Sequence, *options: Hashable
) -> MonitoredQuantities:
    """The circuit's share of a table of its whole network."""
    _, node, names, matrix = circuit.network.wiring.rows(make, elements, *options)
    rows = np.flatnonzero(circuit.place[node] >= 0)
    matrix = matrix[rows][:, np.flatnonzero(circuit.place >= 0)]
    return MonitoredQuantities(names[rows].tolist(), matrix, circuit.place[node[rows]])


def binding_amps(line: Line, ratings: str) -> float:
    """What each conductor of a line may carry once it is closed; infinite if no limit binds."""
    return min(tightest_limit(line, k, ratings)[1] for k in range(len(line.z_ohm)))


def tightest_limit(line: Line, conductor: int, ratings: str) -> tuple[str, float]:
    """The label and the amps of the limit that binds first on one conductor, once it is closed."""
    width, label = len(line.z_ohm), str(line.terminals[0].nodes[conductor])
    own = (
        (each.label, each.amps)
        for each in limited_currents(switched(line, True), ratings)
        if each.binds and not each.coil and [k % width for k in each.places] == [conductor]
    )
    return min(own, key=lambda pair: pair[1], default=(label, math.inf))


def rated_conductors(branch: Branch, ratings: str) -> Iterator[tuple[int, str, float]]:
    """Each binding limit on a single conductor: its place, its label, and its amps."""
    for each in limited_currents(branch, ratings):
        if each.binds and not each.coil and len(each.places) == 1:
            yield each.places[0], each.label, each.amps


def monitored_loadings(
    nodes: Nodes,
    branches: Iterable[Branch],
    ratings: str,
    *,
    series_only: bool = False,
    binding: bool = True,
) -> MonitoredQuantities:
    """Currents as shares of their limits, which `limited_currents` lists."""
    options = ratings, series_only, binding
    if isinstance(nodes, Circuit) and branches is nodes.branches:
        return _live_part(nodes, _loading_rows, nodes.network.branches, *options)
    _, node, names, matrix = _loading_rows(nodes, tuple(branches), *options)
    return MonitoredQuantities(names.tolist(), matrix, node)


def _loading_rows(
    nodes: Wiring, branches: Sequence[Branch], ratings: str, series_only: bool, binding: bool
) -> Rows:
    names, at, widths, places, values = list[tuple[str, str]](), [], [], [], []
    for k, branch in enumerate(branches):
        if limited := [each for each in limited_currents(branch, ratings) if each.binds == binding]:
            numbers = node_numbers(branch.terminals, nodes.index)
            y = admittance(branch, series_only=series_only)
            for each in limited:
                first, *others = each.places
                row = coil_admittance(branch, first, series_only) if each.coil else y[first]
                values.append(sum((y[other] for other in others), row) / each.amps)
                names.append((branch.name, each.label))
                at.append((k, numbers[first] if numbers[first] >= 0 else max(numbers)))
            widths += [len(numbers)] * len(limited)
            places += numbers * len(limited)
    row, column = np.repeat(np.arange(len(names)), np.array(widths, int)), np.array(places, int)
    keep = column >= 0
    scaled = np.concatenate([np.zeros(0, complex), *values])[keep] * nodes.base_v[column[keep]]
    matrix = sparse.csr_array((scaled, (row[keep], column[keep])), shape=(len(names), len(nodes)))
    matrix.eliminate_zeros()
    return *columns(at, 2), objects(names), matrix


def or_unity(no_load: np.ndarray) -> np.ndarray:
    """No-load voltages, with 1 on the neutrals: the factor from a current to its power."""
    return np.where(abs(no_load) > 0.3, no_load, 1.0)


def monitored_sequences(nodes: Nodes) -> tuple[MonitoredQuantities, MonitoredQuantities]:
    """The negative- and the positive-sequence voltage of each three-phase bus."""
    negative = _of_buses(nodes, _sequence_rows)
    return negative, replace(negative, matrix=negative.matrix.conj())


def _sequence_rows(nodes: Wiring, buses: Sequence[Bus]) -> Rows:
    owner = [k for k, bus in enumerate(buses) if len(bus.phases) == 3 and bus.binds]
    chosen = [buses[k] for k in owner]
    at = np.array([[nodes.index[bus.name, n] for n in bus.phases] for bus in chosen], dtype=int)
    at = at.reshape(-1, 3)
    turn = np.sign(np.angle(nodes.nominal[at[:, 1]] / nodes.nominal[at[:, 0]]))
    rotation = np.exp(2j * np.pi / 3 * turn[:, None] * np.arange(3)) / 3
    where, shape = (np.repeat(np.arange(len(at)), 3), at.ravel()), (len(at), len(nodes))
    negative = sparse.csr_array((rotation.ravel(), where), shape=shape)
    names = objects([(f"bus {bus.name}", "") for bus in chosen])
    return np.array(owner, dtype=int), at[:, 0], names, negative


def only_fed(monitored: MonitoredQuantities, circuit: Circuit) -> MonitoredQuantities:
    """The quantities whose phases all have supply. Loads on the others fail their own check."""
    if not (dead := circuit.is_phase & ~circuit.is_fed).any():
        return monitored
    keep = np.flatnonzero(abs(monitored.matrix) @ dead.astype(float) == 0)
    return MonitoredQuantities(
        [monitored.names[k] for k in keep], monitored.matrix[keep], monitored.node[keep]
    )


def likeness(slopes: np.ndarray, parts: int = 5) -> np.ndarray:
    """A number for each row, which those share that are alike to so many parts of their largest."""
    scaled = slopes / abs(slopes).max(axis=1, keepdims=True, initial=1e-9)
    # The roots make it all but certain that rows which differ have different sums.
    sums = np.round(scaled * parts) @ np.sqrt(np.pi + np.arange(slopes.shape[1]))
    return np.unique(sums.round(9), return_inverse=True)[1]
