"""One block as a linear map from its inputs to its ports, voltages and currents."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from feederproof.models.formulations.lindist3flow.loss import loss_form
from feederproof.models.formulations.lindist3flow.ports import Port, coordinate
from feederproof.network import Capacitor, Transformer, with_tap
from feederproof.network.admittance import admittance
from feederproof.network.blocks import Block
from feederproof.powerflow.circuit import BASE_KVA, Nodes
from feederproof.powerflow.legs import Legs, from_entries
from feederproof.powerflow.linear import reciprocal
from feederproof.powerflow.monitored import (
    monitored_loadings,
    monitored_sequences,
    monitored_voltages,
    or_unity,
)

_NOISE = 1e-9
_SLIVER = 1e-3  # of a tap step: over a whole one, a stiff regulator would seem to make power
_COLUMNS = 256  # solved at a time, to bound the memory


@dataclass(frozen=True, eq=False)
class LinearReadings:
    """Named quantities as a matrix over a block's inputs."""

    names: list[tuple[str, str]]
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class BlockModel:
    """Each matrix has a column for each of `inputs`, all of which are 0 in a dark block.

    The inputs are `("live",)`, `("load", name)` as a multiplier, `("kw" | "kvar", name)` in MW,
    `("port", key, k)` for the real and then the imaginary powers into a port, `("charging", key)`,
    `("tap", name)` in steps, `("capacitor", name)`, and `("root", k)` for the reference port's v.
    `balance` must be zero. `ports` gives each port's v, and `squared` the squared voltages.
    `inputs @ loss @ inputs` is the loss in MW, if it was asked for.
    """

    inputs: list[tuple]
    root: Port
    balance: np.ndarray
    ports: Mapping[Hashable, np.ndarray]
    squared: LinearReadings
    loading: LinearReadings
    unbalance: LinearReadings
    loss: np.ndarray | None = None


def tap_range(transformer: Transformer, winding: int) -> tuple[int, int]:
    """The fewest and the most steps from today's tap; the first is not positive."""
    side = transformer.windings[winding]
    return side.steps_from(side.tap)


def model_block(
    block: Block,
    root: Port,
    ports: Mapping[Hashable, Port],
    charging: Mapping[Hashable, np.ndarray],
    taps: Mapping[str, int],
    capacitors: frozenset[str],
    ratings: str,
    unbalance: bool,
    losses: bool = False,
    extra: Callable[[Nodes, np.ndarray], tuple[list[tuple], sparse.sparray]] | None = None,
    follows: Mapping[str, str] | None = None,
) -> BlockModel:
    """Linearise a block about its no-load state with the root at nominal voltage.

    `taps` gives the winding of each regulator that may move, and `capacitors` the switched banks.
    `extra(nodes, no_load)` gives further inputs, with the current that a unit of each draws.
    `follows` names, for a load, the one whose input it shares.
    """
    banks = [b for b in block.branches if isinstance(b, Capacitor) and b.name in capacitors]
    nodes = Nodes(block.buses, (b for b in block.branches if b not in banks))
    count, held = len(nodes), root.incidence(nodes)
    y = nodes.y_series + nodes.anchors(root.nodes[0][0]) + nodes.leak(set(block.phase_nodes))
    solver = splu(sparse.block_array([[y, held.T], [held, None]], format="csc", dtype=complex))
    no_load, circulating = np.split(solver.solve(np.append(np.zeros(count), root.nominal)), [count])
    regulated = [b for b in block.branches if isinstance(b, Transformer) and b.name in taps]

    draws = list(_draws(block, nodes, no_load, ports, charging, banks, follows or {}))
    draws += [extra(nodes, no_load)] if extra else []
    loading = monitored_loadings(nodes, nodes.branches, ratings, series_only=True)
    own_currents = {}
    for transformer in regulated:
        winding = taps[transformer.name]
        step, now = transformer.windings[winding].tap_step, transformer.windings[winding].tap
        pair = [with_tap(transformer, winding, now + way * _SLIVER * step / 2) for way in (1, -1)]
        up, down = (nodes.matrix([(t.terminals, admittance(t, series_only=True))]) for t in pair)
        draws.append(([("tap", transformer.name)], ((up - down) @ no_load)[:, None] / _SLIVER))
        up, down = (monitored_loadings(nodes, [t], ratings, series_only=True).matrix for t in pair)
        own_currents[transformer.name] = (up - down) @ no_load / _SLIVER
    inputs = [key for keys, _ in draws for key in keys]
    drawn = sparse.hstack([sparse.csc_array(currents) for _, currents in draws])
    unit = np.diag(or_unity(root.nominal))
    right = sparse.block_diag([-drawn, np.hstack([unit, 1j * unit])], format="csc")
    inputs += [("root", k) for k in range(2 * len(root))]

    voltage = monitored_voltages(nodes)
    negative = monitored_sequences(nodes)[0]
    negative = negative if unbalance else replace(negative, names=[], matrix=negative.matrix[:0])
    across = voltage.matrix @ no_load
    incidences = {key: port.incidence(nodes) for key, port in ports.items()}
    as_power = sparse.diags_array(or_unity(no_load[loading.node]).conj())
    squared, currents, unbalanced, balance = [], [], [], []
    at_ports: dict[Hashable, list[np.ndarray]] = {key: [] for key in ports}
    for start in range(0, len(inputs), _COLUMNS):
        change, spill = np.split(
            solver.solve(right[:, start : start + _COLUMNS].toarray()), [count]
        )
        w = 2 * (across.conj()[:, None] * (voltage.matrix @ change)).real
        for key, port in ports.items():
            base, scale = incidences[key] @ no_load, or_unity(port.nominal)
            factor = np.where(port.nominal != 0, base.conj() / abs(scale) ** 2, 1.0)
            at_ports[key].append(factor[:, None] * (incidences[key] @ change))
            at_ports[key][0][:, 0] += coordinate(base, port.nominal) * (start == 0)
        if start == 0:  # the first column is the constant term
            w[:, 0] += abs(across) ** 2
            change[:, 0] += no_load
            spill[:, 0] += circulating
        current = loading.matrix @ change
        for k, key in enumerate(inputs[start : start + _COLUMNS]):
            if key[0] == "tap":
                current[[name == key[1] for name, _ in loading.names], k] += own_currents[key[1]]
        squared.append(_sparse(w))
        currents.append(_sparse((as_power @ current).conj(), 1e-7))
        unbalanced.append(_sparse(negative.matrix @ change))
        balance.append(unit @ spill.conj())

    def joined(names: list[tuple[str, str]], parts: Sequence[sparse.csr_array]) -> LinearReadings:
        once = list({name: k for k, name in reversed(list(enumerate(names)))}.values())[::-1]
        return LinearReadings([names[k] for k in once], sparse.hstack(parts, format="csr")[once])

    return BlockModel(
        inputs,
        root,
        _sparse(np.hstack(balance), 1e-7).toarray(),
        {key: np.hstack(parts) for key, parts in at_ports.items()},
        joined(voltage.names, squared),
        joined(loading.names, currents),
        joined(negative.names, unbalanced),
        loss_form(nodes, solver, right, no_load) if losses else None,
    )


def _draws(
    block: Block,
    nodes: Nodes,
    no_load: np.ndarray,
    ports: Mapping[Hashable, Port],
    charging: Mapping[Hashable, np.ndarray],
    banks: list[Capacitor],
    follows: Mapping[str, str],
) -> Iterator[tuple[list[tuple], np.ndarray | sparse.sparray]]:
    """Inputs, with the current that a unit of each draws from the nodes."""
    at_one_pu = reciprocal(no_load)
    yield [("live",)], ((nodes.y_full - nodes.y_series) @ at_one_pu)[:, None]

    def currents(legs: Legs, power: np.ndarray) -> sparse.sparray:
        drawn = legs.at_nominal_voltage((legs.shares @ power)[:, None])[:, 0]
        per_leg = drawn.conj() * reciprocal(legs.incidence @ no_load)
        return legs.incidence.T @ sparse.diags_array(per_leg) @ (legs.shares != 0)

    if block.loads:
        power = np.array([complex(load.kw, load.kvar) for load in block.loads]) / BASE_KVA
        legs = Legs(block.loads, nodes.index, block.buses)
        own = [follows.get(load.name, load.name) for load in block.loads]
        column = {name: k for k, name in enumerate(dict.fromkeys(own))}
        shared = from_entries(
            [(k, column[n], 1.0) for k, n in enumerate(own)], (len(own), len(column))
        )
        yield [("load", name) for name in column], currents(legs, power) @ shared
    if block.ders:
        legs = Legs(block.ders, nodes.index, block.buses)
        for kind, power in (("kw", -1 + 0j), ("kvar", -1j)):
            yield (
                [(kind, der.name) for der in block.ders],
                currents(legs, np.full(len(block.ders), power)),
            )
    for key, port in ports.items():
        incidence = port.incidence(nodes)
        base = np.where(port.nominal != 0, incidence @ no_load, 1.0)
        injected = incidence.T @ sparse.diags_array(reciprocal(base))
        yield (
            [("port", key, k) for k in range(2 * len(port))],
            sparse.hstack([-injected, 1j * injected]),
        )
        if key in charging and charging[key].any():
            at = [nodes.index[node] for node in port.nodes]
            drawn = np.zeros((len(nodes), 1), dtype=complex)
            drawn[at, 0] = charging[key] @ at_one_pu[at]
            yield [("charging", key)], drawn
    for bank in banks:
        on = admittance(replace(bank, states=(True,) * len(bank.states)))
        yield (
            [("capacitor", bank.name)],
            (nodes.matrix([(bank.terminals, on)]) @ at_one_pu)[:, None],
        )


def _sparse(matrix: np.ndarray, noise: float = _NOISE) -> sparse.csr_array:
    return sparse.csr_array(np.where(abs(matrix) > noise, matrix, 0))
