"""The part of a supply that lies in one island, or in any of a family of islands."""

from dataclasses import dataclass

import numpy as np

from feederproof.models.harden.exposure import Exposure
from feederproof.models.harden.supply import CONSTANT, LOAD, OUTPUT, SETTING, Supply
from feederproof.models.harden.tree import Tree

_ENTRIES = 2**21  # of the terms that are weighed at a time


@dataclass(frozen=True, eq=False)
class Doubt:
    """Only the nodes `sure` are certain to stay joined, and up to `cuts` other edges may fail.

    The DERs share each load that may be cut off in proportion to their `firm_kwh`.
    """

    sure: np.ndarray
    cuts: int
    firm_kwh: np.ndarray


class Island:
    """The columns and rows of a supply that lie on some nodes. Side 0 is a row's low side.

    With a doubt, each row reads its worst over what the storm may leave, so that a dispatch within
    the rows holds whatever it leaves.
    """

    def __init__(
        self, supply: Supply, tree: Tree, nodes: np.ndarray, doubt: Doubt | None = None
    ) -> None:
        sure = doubt.sure if doubt else nodes
        self.supply, self.rows = supply, np.flatnonzero(nodes[supply.row_node])
        usable = np.where(supply.kind == OUTPUT, sure[supply.node], nodes[supply.node])
        self.columns = np.flatnonzero(usable)
        self.kind, self._node = supply.kind[self.columns], supply.node[self.columns]
        self.loads, self.outputs = (self.columns[self.kind == kind] for kind in (LOAD, OUTPUT))
        self.volts = np.array([supply.gauges[row].kind == "volts" for row in self.rows], dtype=bool)
        follows = np.array([d is not supply.leader.former for d in tree.network.ders], dtype=bool)
        self.followers = np.flatnonzero(follows & nodes[tree.der_nodes])
        self.stores = [
            (int(np.searchsorted(self.rows, row)), k, der)
            for row, k, der in supply.stores
            if nodes[supply.row_node[row]]
        ]
        self.matrix = matrix = supply.matrix[np.ix_(self.rows, self.columns)]
        self.sides, self._row_node = (matrix, matrix), supply.row_node[self.rows]
        self._exposure: Exposure | None = None
        if doubt and not sure[self._node].all():
            if supply.leader.former:
                shared = matrix[:, self.kind == OUTPUT] @ self._following(tree, doubt)
                matrix[:, self.kind == LOAD] += shared
            # A node on the way from the leader is present wherever the row itself applies.
            held = tree.between(supply.leader.node, self._node, self._row_node) | sure[self._node]
            self.sides = matrix * (held | (matrix < 0)), matrix * (held | (matrix > 0))
            self._exposure = Exposure(tree, supply.leader.node, nodes, sure, doubt.cuts, self._node)

    def excess(self, values: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """By how much the columns' values break the limits, by side, row and point.

        `sides` lets every doubtful node come or go by itself. Where that breaks a limit, the bound
        for a few cuts may still clear it.
        """
        least = self.sides[0] @ values
        most = self.sides[1] @ values if self._exposure else least
        excess = np.array([limits[0] - least, most - limits[1]])
        if self._exposure:
            broken = np.argwhere(excess > 0)
            for part in np.array_split(broken, len(broken) * len(values) // _ENTRIES + 1):
                side, row, point = at = tuple(part.T)
                terms = (2 * side - 1)[:, None] * self.matrix[row] * values.T[point]
                worst = terms.sum(axis=1) + self._exposure.rise(terms, self._row_node[row])
                excess[side, row, point] = np.minimum(
                    excess[at], worst - (2 * side - 1) * limits[at]
                )
        return excess

    def tangent(self, side: int, row: int, values: np.ndarray) -> np.ndarray:
        """The coefficients with which a row reads what `excess` finds at one point."""
        found, sign = self.sides[side][row], 2 * side - 1
        if not self._exposure:
            return found
        terms = sign * self.matrix[row] * values
        cut = self.matrix[row] * self._exposure.factors(terms, self._row_node[row])
        return cut if sign * (cut - found) @ values < 0 else found

    def hardest_limit(self) -> str:
        """In words, the limit that stands most in the way once all load is shed."""
        supply, moves = self.supply, np.isin(self.kind, (SETTING, OUTPUT))
        idle = self.matrix[:, self.kind == CONSTANT].sum(axis=1)
        spans = self.matrix[:, moves] * supply.upper[self.columns[moves]]
        under = supply.low[self.rows] - idle - np.maximum(spans, 0).sum(axis=1)
        over = idle + np.minimum(spans, 0).sum(axis=1) - supply.high[self.rows]
        row = int(np.maximum(under, over).argmax())
        gauge = supply.gauges[self.rows[row]]
        if gauge.kind != "volts":
            return f"With all load shed, the tightest limit is {gauge.kind} at {gauge.element}"
        fix = "Raise limits.vmax_pu" if over[row] > under[row] else "Lower limits.vmin_pu"
        return f"With all load shed, {gauge.element} is at {max(idle[row], 0) ** 0.5:.4f} pu. {fix}"

    def _following(self, tree: Tree, doubt: Doubt) -> np.ndarray:
        """By output and load, how far the output moves with a load that may be cut off."""
        supply, firm = self.supply, doubt.firm_kwh * doubt.sure[tree.der_nodes]
        share = firm[supply.index[self.outputs]] / max(firm.sum(), 1e-9)
        kva = supply.unit[self.loads] * ~doubt.sure[supply.node[self.loads]]
        return np.maximum((kva / supply.unit[self.outputs, None]).real, 0) * share[:, None]
