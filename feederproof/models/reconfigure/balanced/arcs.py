"""The directions in which each edge of a mesh can feed, and bounds on what it then carries."""

import networkx as nx
import numpy as np
from scipy import sparse

from feederproof.models.reconfigure.balanced.mesh import Mesh


class Arcs:
    """An arc is an `edge` that feeds the bus `head`, at its end `side`, from the bus `tail`.

    Squared voltages gain `pre` before its impedance and `post` after it. `reverse` is the opposite
    arc, or -1. `into` and `out_of` sum arcs by bus, without the root.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, count = mesh, mesh.root
        graph = nx.DiGraph(nx.Graph(mesh.ends.tolist()))
        gates = nx.immediate_dominators(graph, mesh.root)
        gates.pop(mesh.root, None)
        pairs = []
        for bus in range(count):
            gate = bus
            while gate != mesh.root:
                pairs.append((gate, bus))
                gate = gates[gate]
        # Row b marks the buses that every tree feeds through bus b.
        self._behind = sparse.csr_array((np.ones(len(pairs)), np.array(pairs).T), (count, count))
        arcs = [
            (edge, side, ends[1 - side], ends[side])
            for edge, ends in enumerate(mesh.ends.tolist())
            for side in (0, 1)
            if ends[side] != mesh.root and gates.get(ends[1 - side]) != ends[side]
        ]
        self.edge, self.side, self.tail, self.head = np.array(arcs).T
        self.number = np.full((len(mesh.z), 2), -1)
        self.number[self.edge, self.side] = each = np.arange(len(arcs))
        self.reverse = self.number[self.edge, 1 - self.side]
        self.z, gain = mesh.z[self.edge], mesh.gain[self.edge]
        self.pre, self.post = np.where(self.side, gain, 1), np.where(self.side, 1, 1 / gain)
        self.near, self.far = (mesh.end_shunt[self.edge, s] for s in (1 - self.side, self.side))
        self.into, self.out_of = (
            sparse.csr_array((np.ones(len(arcs)), (bus, each)), (count + 1, len(arcs)))[:count]
            for bus in (self.head, self.tail)
        )
        self.choices = np.bincount(self.head, minlength=count)  # of the arc that feeds each bus

    def __len__(self) -> int:
        return len(self.edge)

    def least_taken(self, demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lower bounds, with columns for P and Q, on what each arc's head takes for the buses that
        are always behind it, and on what it takes in all. Losses only add to these."""
        mesh = self.mesh
        least = demand[:, None].view(float) + self._least_drawn(mesh.shunt, np.arange(mesh.root))
        ends = mesh.ends[mesh.counted].ravel()
        charging = self._least_drawn(mesh.end_shunt[mesh.counted].ravel(), ends)
        np.add.at(least, ends, np.minimum(charging, 0))
        own, giving = self._behind @ least, np.minimum(least, 0)
        others = (giving.sum(axis=0) - self._behind @ giving) * (self.choices > 1)[:, None]
        return own[self.head], (own + others)[self.head]

    def most_current(self, demand: np.ndarray) -> np.ndarray:
        """An upper bound on each arc's current while all voltages are within limits."""
        mesh = self.mesh
        shunts = abs(mesh.shunt) + self.into @ abs(self.far) + self.out_of @ abs(self.near)
        drawn = abs(demand) / mesh.vmin + shunts * mesh.vmax
        fed = np.where(self.choices > 1, drawn.sum(), self._behind @ drawn)
        ratios = np.exp(abs(np.log(mesh.gain[mesh.counted])).sum() / 2)
        return fed[self.head] * ratios

    def most_squared(self, least: np.ndarray) -> float:
        """An upper bound on any squared voltage, given the least that each arc delivers."""
        mesh = self.mesh
        rise = np.zeros(len(mesh.z))
        np.maximum.at(rise, self.edge, -2 * (self.z[:, None].view(float) * least).sum(axis=1))
        steps = self.pre * self.post
        ratios = np.prod(np.maximum(steps[mesh.counted[self.edge]], 1))
        return float((mesh.gain[~mesh.counted].max() + rise.sum()) * ratios)

    def _least_drawn(self, shunt: np.ndarray, bus: np.ndarray) -> np.ndarray:
        parts = np.column_stack([shunt.real, shunt.imag])
        return (
            parts * np.where(parts > 0, self.mesh.vmin[bus, None], self.mesh.vmax[bus, None]) ** 2
        )
