"""The worst contingency, proved without big-M values and without assuming that damage adds up.

The islands that can arise are divided into families. Each family has one dispatch that holds for
all of its members, so the load that it serves bounds theirs from below. A tree knapsack over these
bounds names a contingency, and its islands are solved exactly. Where the two differ, the family is
split. What is learnt holds for every plan, every budget and every number of failures.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from feederproof.models.harden.damage import Damage
from feederproof.models.harden.knapsack import ANY_TOP, Knapsack, Spend
from feederproof.models.harden.supply import CONSTANT, OUTPUT
from feederproof.models.harden.tree import Leader
from feederproof.models.robust.interdiction import Attack

_PRECISION = 1e-7  # of the total demand


@dataclass(frozen=True, eq=False)
class _Family:
    """The islands that hold all of `sure` and lie within `nodes`.

    `focus` is the member that its dispatch was made for; None if it only has its parent's.
    """

    leader: Leader | None
    nodes: np.ndarray
    sure: np.ndarray
    focus: np.ndarray | None = None


class Attacker:
    """Finds contingencies within the limits on failures."""

    def __init__(self, damage: Damage) -> None:
        self.damage, self.tree = damage, damage.tree
        self.precision = _PRECISION * damage.total
        tree = self.tree
        self._families: list[_Family] = []
        self._weight, self._sure = np.zeros((len(tree), 0)), np.zeros((len(tree), 0), dtype=bool)
        self._top = np.zeros(0, dtype=int)
        leaderless = np.ones(len(tree), dtype=bool)
        leaderless[[leader.node for leader in tree.leaders]] = False
        self._put(0, _Family(None, leaderless, np.zeros(len(tree), dtype=bool)), 0.0)
        for rank, leader in enumerate(tree.leaders):
            for top in np.flatnonzero(tree.above(leader.node)).tolist():
                nodes = tree.below(top)
                sure = nodes & tree.above(leader.node)
                for higher in (other.node for other in tree.leaders[:rank]):
                    if nodes[higher]:
                        nodes[higher : tree.end[higher]] = False
                if nodes[sure].all():
                    self._put(len(self._families), _Family(leader, nodes, sure), 0.0)

    def attack(
        self,
        limits: Spend,
        protected: Collection[int],
        enough: float,
        time_left: Callable[[], float],
    ) -> Attack:
        """The worst contingency, or any with few failures that sheds `enough`."""
        tree, damage = self.tree, self.damage
        group = np.append(damage.assets.group, -1)
        group[list(protected)] = -1
        group = group[tree.asset]
        best = Attack((), -np.inf, np.inf)
        while True:
            count = len(self._families)
            known = self._weight[:, :count], self._sure[:, :count], self._top[:count]
            knapsack = Knapsack(tree, *known, group, limits)
            shed = damage.total - knapsack.least
            bound = min(best.bound, max(float(shed.max()), 0.0))
            goal = min(enough, bound - self.precision / 10)
            reaching = [(i, j) for i, j in np.argwhere(shed >= goal).tolist()]
            spend = min(reaching, key=lambda failures: (sum(failures), -shed[failures]))
            islands = list(knapsack.islands(spend))
            best = replace(best, bound=bound)
            hurried = time_left() <= 0
            if not hurried and sum(self._certify(*island) for island in islands):
                continue
            failed = tuple(sorted({int(tree.asset[nodes.argmax()]) for _, nodes in islands} - {-1}))
            if (value := damage.shed(failed)) > best.value:
                best = Attack(failed, value, bound)
            if best.value >= enough or hurried:
                return best
            if not sum(self._refine(*island) for island in islands):
                if shed[spend] >= bound - self.precision / 10:
                    return replace(best, bound=best.value)
                enough = float(shed[spend]) + self.precision

    def _certify(self, number: int, island: np.ndarray) -> bool:
        """Give a family a dispatch of its own, if it has none and its bound can gain."""
        family = self._families[number]
        short = self.damage.demand @ island - self._weight[island, number].sum()
        if family.leader is None or family.focus is not None or short <= self.precision / 100:
            return False
        weight = self.damage.assured(family.leader, family.nodes, family.sure, island)
        if weight @ island < self._weight[island, number].sum():
            weight = self._weight[:, number]
        self._put(number, replace(family, focus=island), weight)
        return True

    def _refine(self, number: int, island: np.ndarray) -> bool:
        """Split a family whose bound is loose at this member."""
        family, tree, weight = self._families[number], self.tree, self._weight[:, number].copy()
        served = self.damage.served(island) or 0.0
        if served - weight[island].sum() <= self.precision:
            return False
        if (family.nodes == family.sure).all():
            self._put(number, family, island * served / island.sum())
            return True
        v = self._pivot(family, island, weight)
        path = tree.above(v) & family.nodes
        halves = (
            replace(family, sure=family.sure | path),
            replace(family, nodes=family.nodes & ~tree.below(v)),
        )
        for place, half, has in zip(
            (number, len(self._families)), halves, (True, False), strict=True
        ):
            same = family.focus is not None and family.focus[v] == has != island[v]
            self._put(place, half if same else replace(half, focus=None), weight)
        return True

    def _pivot(self, family: _Family, island: np.ndarray, weight: np.ndarray) -> int:
        """The undecided node that most explains why the family's dispatch suits an island badly."""
        assert family.leader and family.focus is not None
        tree, demand, open_nodes = self.tree, self.damage.demand, family.nodes & ~family.sure
        if (unfed := open_nodes & ~family.leader.reach).any():
            return int(unfed.argmax())

        def below(values: np.ndarray) -> np.ndarray:
            sums = np.append(0, np.cumsum(values))
            return sums[tree.end] - sums[:-1]

        supply = self.damage.supply(family.leader)
        outputs = supply.kind == OUTPUT
        idle = np.bincount(supply.node[outputs], abs(supply.unit[outputs]), len(tree))
        if (unused := idle * (open_nodes & island)).any():
            return int(unused.argmax())
        if (differs := island != family.focus).any():
            lost = below(np.where(family.focus & ~island, weight, 0.0))
            missed = below(np.where(island & ~family.focus, demand - weight, 0.0))
            return int(np.where(differs, lost + missed, -1).argmax())
        # What upsets a dispatch by coming and going: loads served, and whatever is always on.
        constant = supply.kind == CONSTANT
        steady = np.bincount(
            supply.node[constant], abs(supply.matrix[:, constant]).max(axis=0), len(tree)
        )
        upset = (steady + island * demand / max(demand @ island, 1e-9)) * open_nodes
        along = upset.copy()
        for v in np.flatnonzero(open_nodes & island).tolist():
            along[v] += along[tree.parent[v]]
        return int(np.where(open_nodes, np.where(island, along, below(upset)), -1).argmax())

    def _put(self, number: int, family: _Family, weight: np.ndarray | float) -> None:
        if number == len(self._top):
            more = (0, len(self._top) + 16)
            self._weight, self._sure = (
                np.pad(a, ((0, 0), more)) for a in (self._weight, self._sure)
            )
            self._top = np.pad(self._top, more)
        self._families[number : number + 1] = [family]
        self._weight[:, number] = np.where(family.nodes, weight, np.inf)
        self._sure[:, number] = family.sure
        self._top[number] = family.sure.argmax() if family.leader else ANY_TOP
