"""The AC power flow of any switching state of one network, which is assembled only once."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from feederproof.network import Branch, Network, Source, Terminal, switched
from feederproof.network.admittance import (
    admittance,
    node_numbers,
    source_admittance,
    source_terminals,
)
from feederproof.network.blocks import BlockGraph
from feederproof.powerflow.ac import Flow, held_admittance
from feederproof.powerflow.circuit import BASE_VA, Circuit
from feederproof.powerflow.response import EliminationOrder, Factors

Stamp = tuple[Iterable[Terminal], np.ndarray]  # an admittance in siemens, and where it is
_MAX_ITERATIONS = 80


@dataclass(frozen=True, eq=False)
class Energised:
    """One state, factorised, with a mark for each source that is on and a list of the live legs."""

    factors: Factors
    sources: np.ndarray
    legs: np.ndarray


class SwitchedCircuit:
    """`circuit` is the network with every usable link closed and every one of `formers` forming.

    It numbers the nodes, legs and sources of all states. The branches named in `adjustable`, such
    as regulators and switched capacitors, are given anew with each state.
    """

    def __init__(
        self,
        network: Network,
        graph: BlockGraph,
        formers: Sequence[Source] = (),
        adjustable: Collection[str] = (),
    ) -> None:
        gangs = [[switched(s, any(link.feeds)) for s in link.switches] for link in graph.links]
        whole = network.updated(switch for gang in gangs for switch in gang)
        self.circuit = circuit = Circuit(replace(whole, sources=(*whole.sources, *formers)))
        legs, apart = circuit.legs, {*adjustable, *(s.name for gang in gangs for s in gang)}
        self._node_block = np.array([graph.block_of[bus] for bus, _ in circuit.keys], dtype=int)
        self._leg_block = self._node_block[np.maximum(legs.table.start, legs.table.end)]
        nominal = circuit.leg_power(None, None)
        self._held = held_admittance(circuit, nominal)
        y = circuit.matrix(_stamps(b for b in circuit.branches if b.name not in apart))
        y += legs.incidence.T @ sparse.diags_array(self._held) @ legs.incidence
        y += circuit.leak(circuit.fed)

        optional = [_stamps(gang) for gang in gangs]
        optional += [[(source_terminals(s), source_admittance(s))] for s in circuit.sources]
        others = _stamps(b for b in circuit.branches if b.name in adjustable)
        every = (stamp for stamps in (*optional, others) for stamp in stamps)
        room = circuit.matrix((terminals, np.ones(y.shape)) for terminals, y in every)
        self._elimination = EliminationOrder(abs(y) + room)
        self._fixed = self._elimination.values(y)
        placed = [self._placed(stamps) for stamps in optional]
        self._places, self._entries = (np.concatenate([p[k] for p in placed]) for k in (0, 1))
        self._owner = np.repeat(np.arange(len(placed)), [len(at) for at, _ in placed])
        self._adjusted: dict[Branch, tuple[np.ndarray, np.ndarray]] = {}
        self._injection = (circuit.source_across.T @ circuit.source_y).tocsc()

    def energise(
        self,
        closed: np.ndarray,
        live: np.ndarray,
        sources: np.ndarray,
        adjusted: Iterable[Branch] = (),
    ) -> Energised:
        """Factorise the `live` blocks, with these links `closed` and these `sources` on.

        No closed link may join a live block to another. `adjusted` gives each live one of the
        adjustable branches as it now stands.
        """
        values, present = self._fixed.copy(), np.append(closed, sources)[self._owner]
        np.add.at(values, self._places[present], self._entries[present])
        for branch in adjusted:
            if branch not in self._adjusted:
                self._adjusted[branch] = self._placed(_stamps([branch]))
            np.add.at(values, *self._adjusted[branch])
        factors = self._elimination.factorise(values, live[self._node_block])
        return Energised(factors, sources, np.flatnonzero(live[self._leg_block]))

    def solve(
        self,
        state: Energised,
        power: np.ndarray,
        emf_share: np.ndarray | None = None,
        tolerance: float = 1e-8,
        near: np.ndarray | None = None,
    ) -> Flow:
        """Solve each column of the legs' `power`. What is dark reads zero.

        `emf_share` multiplies each source's EMF, and has one column or one for each of `power`.
        `near` holds node voltages to start from.
        """
        circuit, on = self.circuit, state.sources[self.circuit.source_of, None]
        emf = circuit.source_emf[:, None] * on
        emf = emf if emf_share is None else emf * emf_share[circuit.source_of]
        voltage = np.empty((len(circuit), power.shape[1]), dtype=complex)
        voltage[:] = state.factors.solve(self._injection @ emf)
        legs, stop = circuit.legs, (tolerance, _MAX_ITERATIONS)
        guess = None if near is None else legs.incidence @ (voltage[:, 0] - near)
        current = state.factors.iterate(
            legs.table, self._held, power, voltage, *stop, state.legs, guess
        )
        across = circuit.source_across @ voltage
        delivered = across * (circuit.source_y @ (emf - across)).conj() * on
        return Flow(voltage, delivered, (legs.incidence @ voltage) * current.conj())

    def _placed(self, stamps: Iterable[Stamp]) -> tuple[np.ndarray, np.ndarray]:
        """The places of some admittances among the factors' values, and their entries in pu."""
        places, entries = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=complex)]
        for terminals, y in stamps:
            at = np.array(node_numbers(terminals, self.circuit.index))
            i, j = np.nonzero((y != 0) & (at >= 0) & (at >= 0)[:, None])
            places.append(self._elimination.places(at[i], at[j]))
            entries.append(y[i, j] * self.circuit.base_v[at[i]] * self.circuit.base_v[at[j]])
        return np.concatenate(places), np.concatenate(entries) / BASE_VA


def _stamps(branches: Iterable[Branch]) -> list[Stamp]:
    return [(branch.terminals, admittance(branch)) for branch in branches]
