"""A network in one switching state, as per-unit matrices over its energised nodes.

Voltages are in pu of each bus's base, and powers in MVA.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from feederproof.network import Branch, Bus, Network, Node, Terminal
from feederproof.network.admittance import (
    admittance,
    assemble,
    node_numbers,
    source_admittance,
    source_terminals,
)
from feederproof.network.survey import neutral_anchors
from feederproof.network.topology import Feeding, group_buses
from feederproof.powerflow.legs import Legs, from_entries

BASE_VA = 1e6
BASE_KVA = 1e3


class Nodes:
    """The numbered nodes of some buses, and the matrices of branches among them."""

    def __init__(self, buses: Mapping[str, Bus], branches: Iterable[Branch]) -> None:
        self.buses = buses
        self.branches = tuple(branches)
        self.keys: list[Node] = [(b.name, node) for b in buses.values() for node in b.phasors]
        self.index = {key: k for k, key in enumerate(self.keys)}
        self.base_v = np.array([buses[bus].base_kv * 1e3 for bus, _ in self.keys])
        self.nominal = np.array([buses[bus].phasors[node] for bus, node in self.keys], complex)

    def __len__(self) -> int:
        return len(self.keys)

    def matrix(self, stamps: Iterable[tuple[Iterable[Terminal], np.ndarray]]) -> sparse.csc_array:
        """Sum primitive admittances, in siemens, into a per-unit nodal matrix."""
        base = sparse.diags_array(self.base_v)
        return (base @ assemble(stamps, self.index) @ base / BASE_VA).tocsc()

    @cached_property
    def y_full(self) -> sparse.csc_array:
        """The exact admittance of the branches."""
        return self.matrix((b.terminals, admittance(b)) for b in self.branches)

    @cached_property
    def y_series(self) -> sparse.csc_array:
        """The admittance without charging, magnetising and capacitors."""
        return self.matrix((b.terminals, admittance(b, series_only=True)) for b in self.branches)

    def anchors(self, first: str = "") -> sparse.csc_array:
        """A tie to ground for each ungrounded section's mean voltage; at bus `first` if it can."""
        floating = {b.name: b.phases for b in self.buses.values() if not b.grounded}
        floating = dict(sorted(floating.items(), key=lambda item: item[0] != first))
        ties = neutral_anchors(floating, (b for b in self.branches if b.closed))
        return assemble((((t,), np.ones((len(t.nodes),) * 2)) for t in ties), self.index)

    def leak(self, fed: set[Node]) -> sparse.dia_array:
        """A trace of admittance on the nodes that nothing holds, to keep the matrix regular."""
        return sparse.diags_array([0.0 if key in fed else 1e-12 for key in self.keys])


class Circuit(Nodes):
    """The part of a network that is joined to a source.

    `legs` covers the network's loads, then its DERs. `fed` holds the phase nodes that a source
    properly supplies, and `island_of` numbers the connected groups of buses.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self.sources = tuple(source for source in network.sources if source.enabled)
        closed = [branch for branch in network.branches if branch.closed]
        self.island_of = group_buses(network.buses, closed)
        live = {self.island_of[source.terminal.bus] for source in self.sources}
        buses = {
            name: bus
            for name, bus in network.buses.items()
            if self.island_of[name] in live and bus.base_kv > 0
        }
        touching = (b for b in network.branches if any(t.bus in buses for t in b.terminals))
        super().__init__(buses, (branch for branch in touching if branch.enabled))
        self.fed = Feeding(closed, buses).reach(source.terminal for source in self.sources)
        self.legs = Legs((*network.loads, *network.ders), self.index, network.buses)
        self.load_kva = np.array([complex(d.kw, d.kvar) for d in network.loads], dtype=complex)
        self.der_kva = np.array([complex(d.kw, d.kvar) for d in network.ders], dtype=complex)
        self._describe_sources()

    def _describe_sources(self) -> None:
        """Set, for each source conductor, its owner, EMF, admittance and the voltage across it."""
        entries, blocks, emf, owner = [], [], [], list[int]()
        for number, source in enumerate(self.sources):
            base = self.buses[source.terminal.bus].base_kv * 1e3
            for terminal, sign in zip(source_terminals(source), (1.0, -1.0), strict=True):
                at = enumerate(node_numbers([terminal], self.index), len(owner))
                entries += [(k, n, sign * self.base_v[n] / base) for k, n in at if n >= 0]
            size = len(source.emf_v)
            blocks.append(source_admittance(source)[:size, :size] * base**2 / BASE_VA)
            emf += list(source.emf_v / base)
            owner += [number] * size
        self.source_of = np.array(owner, dtype=int)
        self.source_emf = np.array(emf, dtype=complex)
        self.source_across = from_entries(entries, (len(owner), len(self)))
        self.source_y = sparse.csr_array(sparse.block_diag(blocks) if blocks else (0, 0))
        self.y_sources = self.source_across.T @ self.source_y @ self.source_across

    def leg_power(self, load: np.ndarray | None, der_kva: np.ndarray | None) -> np.ndarray:
        """The power each leg draws at rated voltage, legs by samples.

        `load` multiplies each nominal load and `der_kva` is each DER's injection, both with one
        column for each sample. None stands for the network's own values.
        """
        count = max((a.shape[1] for a in (load, der_kva) if a is not None), default=1)
        power = np.empty((len(self.load_kva) + len(self.der_kva), count), dtype=complex)
        power[: len(self.load_kva)] = self.load_kva[:, None] * (1.0 if load is None else load)
        power[len(self.load_kva) :] = -(self.der_kva[:, None] if der_kva is None else der_kva)
        return (self.legs.shares / BASE_KVA) @ power

    def source_current(self, voltage: np.ndarray, emf: np.ndarray) -> np.ndarray:
        """The current out of each source conductor."""
        return self.source_y @ (emf - self.source_across @ voltage)

    def emf(self, angle_rad: np.ndarray | None) -> np.ndarray:
        """Each source conductor's EMF, with each source turned by its row of `angle_rad`."""
        turn = 1.0 if angle_rad is None else np.exp(1j * angle_rad)[self.source_of]
        return self.source_emf[:, None] * turn
