"""The linear program that serves the most load in one island, over periods and scenarios."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederproof.models.harden.outlook import stored_kwh
from feederproof.models.harden.supply import CONSTANT, LOAD, OUTPUT, SETTING, Supply
from feederproof.models.harden.tree import Tree
from feederproof.models.robust.program import Program
from feederproof.network import Der
from feederproof.study.scenarios import Scenarios

_TOLERANCE = 2e-7  # by which a row may be exceeded; twice the solver's own
_VOLTAGE_ROOM = 0.04  # in squared pu; settings seek no more than this on both sides
_ROOM_WORTH, _MOVE_COST = 1e-2, 1e-4  # for each squared pu, as shares of the island's load


@dataclass(frozen=True, eq=False)
class Aim:
    """`worth` weighs each load's multiplier, by scenario and load column.

    `effort` is the cost of a DER's kVA, which keeps DERs still unless they are needed. With
    `settings` those are fixed; else with `whole` they are whole steps that centre the voltages.
    `shift` is added to the rows on their low and their high side, by row and point.
    """

    worth: np.ndarray
    effort: float = 0.0
    settings: np.ndarray | None = None
    whole: bool = False
    shift: tuple[np.ndarray, np.ndarray] | None = None


def energy_limit(der: Der, stored: np.ndarray, step_h: float) -> np.ndarray:
    """The most that a store's kW, as a share of its rating, may sum to over the periods."""
    spare = np.maximum(stored - der.reserve_kwh, 0) * der.discharge_efficiency
    return spare / (der.rated_kw * step_h)


class Island:
    """The columns and rows of a supply that lie on some nodes.

    If only the nodes `sure` are certain to stay joined, each row takes every other node at its
    worst, present or cut off. A dispatch then holds whichever of them the storm leaves. The DERs
    share each load that may be cut off in proportion to their `firm_kwh`.
    """

    def __init__(
        self,
        supply: Supply,
        tree: Tree,
        nodes: np.ndarray,
        sure: np.ndarray | None = None,
        firm_kwh: np.ndarray | None = None,
    ) -> None:
        sure = nodes if sure is None else sure
        self.supply, self.rows = supply, np.flatnonzero(nodes[supply.row_node])
        usable = np.where(supply.kind == OUTPUT, sure[supply.node], nodes[supply.node])
        self.columns = np.flatnonzero(usable)
        self.kind = supply.kind[self.columns]
        self.loads, self.outputs = (self.columns[self.kind == kind] for kind in (LOAD, OUTPUT))
        matrix = supply.matrix[np.ix_(self.rows, self.columns)]
        self.sides = matrix, matrix
        node = supply.node[self.columns]
        if not sure[node].all():
            if firm_kwh is not None and supply.leader.former:
                matrix[:, self.kind == LOAD] += matrix[:, self.kind == OUTPUT] @ self._following(
                    tree, sure, firm_kwh
                )
            # A node on the way from the leader is present wherever the row itself applies.
            present = (
                tree.between(supply.leader.node, node, supply.row_node[self.rows]) | sure[node]
            )
            self.sides = matrix * (present | (matrix < 0)), matrix * (present | (matrix > 0))
        self.volts = np.array([supply.gauges[row].kind == "volts" for row in self.rows], dtype=bool)
        follows = np.array(
            [der is not supply.leader.former for der in tree.network.ders], dtype=bool
        )
        self.followers = np.flatnonzero(follows & nodes[tree.der_nodes])
        self.stores = [
            (int(np.searchsorted(self.rows, row)), k, der)
            for row, k, der in supply.stores
            if nodes[supply.row_node[row]]
        ]

    def _following(self, tree: Tree, sure: np.ndarray, firm_kwh: np.ndarray) -> np.ndarray:
        """By output and load, how far the output moves with a load that may be cut off."""
        supply, firm = self.supply, firm_kwh * sure[tree.der_nodes]
        share = firm[supply.index[self.outputs]] / max(firm.sum(), 1e-9)
        kva = supply.unit[self.loads] * ~sure[supply.node[self.loads]]
        return np.maximum((kva / supply.unit[self.outputs, None]).real, 0) * share[:, None]

    def dispatch(self, scenarios: Scenarios, step_h: float, aim: Aim) -> np.ndarray | None:
        """The value of each column at each point (scenario, then period); None if there is none."""
        return _Dispatch(self, scenarios, step_h, aim).solve()


def _is_feasible(program: Program) -> bool:
    """Solve. The dual simplex can end undecided on near-parallel voltage rows; others then try."""
    for options in ({}, {"simplex_strategy": 4}, {"solver": "ipm"}):
        program.set(**options)
        if (state := program.solve()) != "stopped":
            return state == "optimal"
    raise ArithmeticError("HiGHS could not solve the dispatch of an island")


class _Dispatch:
    """Starts with all load served and nothing moved, and adds rows as they are violated."""

    def __init__(self, island: Island, scenarios: Scenarios, step_h: float, aim: Aim) -> None:
        self.island, self.aim, supply, kind = island, aim, island.supply, island.kind
        self.periods = scenarios.load.shape[1]
        demand = scenarios.load.reshape(-1, scenarios.load.shape[2]).T[supply.index[island.loads]]
        self.values = np.zeros((len(kind), demand.shape[1]))
        self.values[kind == CONSTANT], self.values[kind == LOAD] = 1.0, demand
        if aim.settings is not None:
            self.values[kind == SETTING] = aim.settings[:, None]
        self.shared = (kind == SETTING) & (aim.settings is None)
        self.own = kind >= LOAD
        low, high = aim.shift or (np.zeros((len(island.rows), demand.shape[1])),) * 2
        self.limits = supply.low[island.rows, None] - low, supply.high[island.rows, None] - high
        self.energy = [
            (row, energy_limit(der, stored_kwh(scenarios)[:, k], step_h) - self._summed(high[row]))
            for row, k, der in island.stores
        ]
        self.centred, self.room = 1.0 * island.volts * aim.whole, _VOLTAGE_ROOM

    def solve(self) -> np.ndarray | None:
        excess, upper = self._excess(), self.island.sides[1]
        enough = all((self._summed(upper[row] @ self.values) <= e).all() for row, e in self.energy)
        if enough and excess.max(initial=0) <= _TOLERANCE:
            return self.values
        program, active, shared = self._program(), np.zeros(excess.shape, bool), self.shared.sum()
        self._add_rows(program, self._most_violated(excess, active))
        while True:
            if not _is_feasible(program):
                return None
            found = np.maximum(program.values, 0)
            self.values[self.shared], self.room = found[:shared, None], found[shared]
            self.values[self.own] = found[shared + 1 :].reshape(self.values.shape[1], -1).T
            new = self._most_violated(self._excess(), active)
            if not len(new[0]):
                return self.values
            self._add_rows(program, new)

    def _summed(self, by_point: np.ndarray) -> np.ndarray:
        return by_point.reshape(-1, self.periods).sum(axis=1)

    def _excess(self) -> np.ndarray:
        """By side, row and point."""
        lower, upper = self.island.sides
        least = lower @ self.values
        most = least if upper is lower else upper @ self.values
        excess = np.array([self.limits[0] - least, most - self.limits[1]])
        return excess + self.room * self.centred[:, None]

    def _most_violated(self, excess: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """The worst row on each side of each point, taken at all points: they have much alike."""
        excess[active] = 0
        side, point = np.nonzero(excess.max(axis=1) > _TOLERANCE)
        new = np.zeros_like(active)
        new[side, excess.argmax(axis=1)[side, point]] = True
        active |= new
        return np.nonzero(new)

    def _costs(self) -> np.ndarray:
        island, cost = self.island, np.zeros_like(self.values)
        cost[island.kind == LOAD] = -np.repeat(self.aim.worth, self.periods, axis=0).T
        cost[island.kind == OUTPUT] = self.aim.effort * abs(
            island.supply.unit[island.outputs, None]
        )
        return cost

    def _program(self) -> Program:
        """Its columns are the settings, the room on the voltages, and each point's own."""
        island, aim, kind = self.island, self.aim, self.island.kind
        most, cost = np.where(kind[:, None] == LOAD, self.values, 1.0), self._costs()
        scale = (1 - float((cost * self.values).sum())) * aim.whole

        program = Program(presolve="off", mip_rel_gap=1e-6)
        for column in (island.supply.columns[k] for k in island.columns[self.shared]):
            stepped = "voltage" not in next(iter(column.inputs))
            price = scale * _MOVE_COST * (1e-2 if stepped else 1.0)
            program.add_columns(0.0, column.upper, price, integer=stepped and aim.whole)
        program.add_columns(0.0, _VOLTAGE_ROOM, -scale * _ROOM_WORTH)
        program.add_columns(0.0, most[self.own].T.ravel(), cost[self.own].T.ravel())
        points = np.arange(self.values.shape[1])
        for row, limit in self.energy:
            matrix, fixed = self._rows(0 * points + 1, 0 * points + row, points)
            summed = sparse.csr_array((np.ones(len(points)), (points // self.periods, points)))
            program.add_rows(summed @ matrix, -np.inf, limit - self._summed(fixed))
        return program

    def _add_rows(self, program: Program, which: tuple[np.ndarray, ...]) -> None:
        side, row, point = which
        matrix, fixed = self._rows(side, row, point)
        lower = np.where(side, -np.inf, self.limits[0][row, point] - fixed)
        program.add_rows(matrix, lower, np.where(side, self.limits[1][row, point] - fixed, np.inf))

    def _rows(
        self, side: np.ndarray, row: np.ndarray, point: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Some rows over the program's columns, and their constant terms."""
        dense = np.where(side[:, None], self.island.sides[1][row], self.island.sides[0][row])
        held, room = ~(self.shared | self.own), self.centred[row] * (2 * side - 1)
        entries = np.column_stack([dense[:, self.shared], room, dense[:, self.own]])
        first, width = self.shared.sum() + 1, self.own.sum()
        i, j = np.nonzero(entries)
        starts = np.searchsorted(i, np.arange(len(row) + 1))
        parts = entries[i, j], j + (j >= first) * width * point[i], starts
        matrix = sparse.csr_array(parts, (len(row), first + width * self.values.shape[1]))
        return matrix, dense[:, held] @ self.values[held, 0]
