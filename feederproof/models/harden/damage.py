"""The load that is lost when given assets fail."""

from collections.abc import Collection

import numpy as np

from feederproof.models.harden.assets import Assets
from feederproof.models.harden.island import Aim, Island
from feederproof.models.harden.outlook import Outlook
from feederproof.models.harden.supply import LOAD, Supply, build_supply
from feederproof.models.harden.tree import Leader, Tree
from feederproof.study.case import Case


class Damage:
    """Values are expected, priority-weighted kWh. `demand` is by node, and `total` its sum."""

    def __init__(self, case: Case, assets: Assets, outlook: Outlook) -> None:
        self.case, self.assets, self.outlook = case, assets, outlook
        self.tree = Tree(case.network, assets.names)
        kw = np.array([max(load.kw, 0) for load in case.network.loads])
        hours = outlook.probability @ outlook.scenarios.load.sum(axis=1) * outlook.step_h
        self.demand = np.bincount(self.tree.load_node, hours * kw * case.priority, len(self.tree))
        self.total = float(self.demand.sum())
        self._supplies: dict[Leader, Supply] = {}
        self._served: dict[bytes, float | None] = {}
        self._ample: list[tuple[np.ndarray, np.ndarray]] = []

    def supply(self, leader: Leader) -> Supply:
        """The linear model of a leader's reach, built on first use."""
        if leader not in self._supplies:
            peak = self.outlook.scenarios.load.max(axis=(0, 1))
            separate = self.case.study.harden.shedding == "separate"
            self._supplies[leader] = build_supply(self.case, self.tree, leader, peak, separate)
        return self._supplies[leader]

    def worth(self, supply: Supply, loads: np.ndarray) -> np.ndarray:
        """What one period of some load columns is worth, by scenario."""
        kw = supply.unit[loads].real * self.case.priority[supply.index[loads]]
        return np.outer(self.outlook.probability * self.outlook.step_h, kw)

    def shed(self, failed: Collection[int]) -> float:
        """The least load that must be shed."""
        served = sum(self.served(island) or 0.0 for island in self.tree.islands(failed))
        return max(self.total - served, 0.0)

    def served(self, island: np.ndarray) -> float | None:
        """The most that an island can serve; None if it has no leader or no operating point."""
        key = np.packbits(island).tobytes()
        if key not in self._served:
            leader = self.tree.leader_of(island)
            if any(nodes[island].all() and island[sure].all() for nodes, sure in self._ample):
                self._served[key] = float(self.demand @ island)
            else:
                by_node = self._by_node(leader, island, island, 1.0) if leader else None
                self._served[key] = None if by_node is None else float(by_node.sum())
        return self._served[key]

    def grid_is_inoperable(self) -> bool:
        """Whether some part that the grid feeds has no operating point even with nothing failed."""
        grids = (leader for leader in self.tree.leaders if leader.sources)
        for leader in grids:
            # If this serves all, it settles every island of the grid's with no DER in it at once.
            alone = np.arange(len(self.tree)) == leader.node
            self.assured(leader, leader.reach, alone, leader.reach)
            if self.served(leader.reach) is None:
                return True
        return False

    def assured(
        self, leader: Leader, nodes: np.ndarray, sure: np.ndarray, focus: np.ndarray
    ) -> np.ndarray:
        """Load by node that any island between `sure` and `nodes` can serve, most for `focus`."""
        if not leader.reach[nodes].all():
            return np.zeros(len(nodes))
        # Where power is short, it goes to the loads that are hardest to cut off.
        depth = self.supply(leader).depth * ~sure
        favour = np.where(focus, 1.0, 1e-2) * (1 - 1e-2 * depth / (1 + depth.max()))
        by_node = self._by_node(leader, nodes, sure, favour)
        if by_node is None:
            return np.zeros(len(nodes))
        if by_node.sum() >= self.demand @ nodes * (1 - 1e-12):
            self._ample.append((nodes, sure))
        return by_node

    def _by_node(
        self, leader: Leader, nodes: np.ndarray, sure: np.ndarray, favour: np.ndarray | float
    ) -> np.ndarray | None:
        if not self.demand[nodes].any():
            return np.zeros(len(nodes))
        supply, scenarios = self.supply(leader), self.outlook.scenarios
        island = Island(supply, self.tree, nodes, sure)
        node, worth = supply.node[island.loads], self.worth(supply, island.loads)
        scaled = worth * np.broadcast_to(favour, len(nodes))[node] * 1e3 / worth.max()
        values = island.dispatch(scenarios, self.outlook.step_h, Aim(scaled))
        if values is None:
            return None
        hours = values[island.kind == LOAD].reshape(len(node), len(scenarios), -1).sum(axis=2)
        return np.bincount(node, (hours * worth.T).sum(axis=1), len(nodes))
