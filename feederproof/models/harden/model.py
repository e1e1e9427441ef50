"""Hardening as a two-stage problem, for the methods that copy the recourse.

Each leader has its own operation, scaled by how far it leads. With whole failures the best scale
is 0 or 1, so the recourse is one linear program with the failures on its right side.
"""

from collections import defaultdict
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from feederproof.models.harden.assets import Assets
from feederproof.models.harden.damage import Damage
from feederproof.models.harden.dispatch import energy_limit
from feederproof.models.harden.outlook import stored_kwh
from feederproof.models.harden.supply import CONSTANT, LOAD, SETTING, Supply
from feederproof.models.harden.tree import Leader, Tree
from feederproof.models.robust import TwoStageProblem
from feederproof.study.uncertainty import BudgetSet


def build_protection(assets: Assets, budget: float) -> TwoStageProblem:
    """The first stage: `first_stage.harden[name]` says whether an asset is protected."""
    intact = np.zeros(len(assets.names))
    problem = TwoStageProblem(BudgetSet.box(intact, intact + 1, intact))
    harden = problem.first_stage.harden = pyo.Var(assets.names, within=pyo.Binary)
    problem.add_rows(assets.cost[None, :], list(harden.values()), -np.inf, budget)
    return problem


def build_harden(damage: Damage, budget: float) -> TwoStageProblem:
    """Protect the assets that leave the least expected load shed under the worst failures."""
    problem, tree = build_protection(damage.assets, budget), damage.tree
    problem.recourse.amounts, problem.recourse.rules = pyo.VarList(), pyo.ConstraintList()
    served, leading = [], defaultdict(list)
    for leader in tree.leaders:
        led = _add_island(problem, tree, leader)
        served.append(_add_operation(problem, damage, damage.supply(leader), led))
        for node, share in led.items():
            leading[node].append(share)
    for shares in leading.values():
        problem.recourse.rules.add(sum(shares) <= 1)
    problem.minimize(damage.total - pyo.quicksum(served))
    return problem


def _variables(problem: TwoStageProblem, upper: np.ndarray) -> list[Any]:
    made = [problem.recourse.amounts.add() for _ in upper]
    for variable, most in zip(made, upper.tolist(), strict=True):
        variable.bounds = (0, most)
    return made


def _add_island(problem: TwoStageProblem, tree: Tree, leader: Leader) -> dict[int, Any]:
    """By node, whether this leader feeds it: up to the failures, which must fence in its reach."""
    nodes, rules = np.flatnonzero(leader.reach).tolist(), problem.recourse.rules
    led = dict(zip(nodes, _variables(problem, np.ones(len(nodes))), strict=True))
    for near, far, asset in tree.outward(leader.node, leader.reach):
        failed = problem.uncertain[asset]
        rules.add(led.get(far, 0) >= led[near] - failed)
        if far in led:
            rules.add(led[far] <= led[near])
            rules.add(led[far] <= 1 - failed)
    return led


def _add_operation(
    problem: TwoStageProblem, damage: Damage, supply: Supply, led: dict[int, Any]
) -> Any:
    """Add a leader's dispatch in each period of each scenario; return the load served."""
    scenarios, kind, place = (
        damage.outlook.scenarios,
        supply.kind,
        {v: k for k, v in enumerate(led)},
    )
    count, periods, _ = scenarios.load.shape
    shared, own, points = kind == SETTING, kind >= LOAD, count * periods
    most = np.tile(supply.upper, (points, 1))
    most[:, kind == LOAD] = scenarios.load.reshape(points, -1)[:, supply.index[kind == LOAD]]
    upper = np.append(supply.upper[shared], most[:, own])
    terms = [*led.values(), *_variables(problem, upper)]

    def on_nodes(nodes: np.ndarray, values: Any = 1.0) -> sparse.csr_array:
        at = np.arange(len(nodes)), np.array([place[v] for v in nodes.tolist()], dtype=int)
        return sparse.csr_array((np.broadcast_to(values, len(nodes)), at), (len(nodes), len(led)))

    def at_each_point(matrix: np.ndarray, by_node: Any = 0) -> sparse.csr_array:
        steady = matrix[:, kind == CONSTANT] @ on_nodes(supply.node[kind == CONSTANT]) + by_node
        parts = (
            sparse.kron(np.ones((points, 1)), np.hstack([steady, matrix[:, shared]])),
            sparse.kron(sparse.eye_array(points), matrix[:, own]),
        )
        return sparse.hstack(parts, format="csr")

    gates = on_nodes(np.append(supply.node[shared], np.tile(supply.node[own], points)), -upper)
    problem.add_rows(sparse.hstack([gates, sparse.eye_array(len(upper))]), terms, -np.inf, 0.0)
    beyond = damage.tree.between(supply.leader.node, supply.row_node, supply.node).T
    for sign, limit in ((-1, supply.low), (1, supply.high)):
        rows = np.flatnonzero(np.isfinite(limit))
        matrix, nodes = sign * supply.matrix[rows], supply.row_node[rows]
        # A row whose node is cut off may read whatever the rest of the island can make it.
        free = (np.maximum(matrix, 0) * ~beyond[rows]) @ supply.upper
        bound = on_nodes(nodes, free - sign * limit[rows]).toarray()
        bound[:, place[supply.leader.node]] -= free
        lazy, every = (
            [supply.gauges[row].kind != "kw" for row in rows],
            at_each_point(matrix, bound),
        )
        for point in range(points):
            part, group = every[point * len(rows) : (point + 1) * len(rows)], (supply.leader, point)
            problem.add_limits(part, terms, 0.0, group, [None] * len(rows), lazy)
    for row, k, der in supply.stores:
        drawn = sparse.kron(sparse.eye_array(count), np.ones((1, periods))) @ at_each_point(
            supply.matrix[[row]]
        )
        limit = energy_limit(der, stored_kwh(scenarios)[:, k], damage.outlook.step_h)
        spare = on_nodes(np.full(count, supply.row_node[row]), limit)
        spare.resize(drawn.shape)
        problem.add_rows(drawn - spare, terms, -np.inf, 0.0)

    worth = np.zeros_like(most)
    worth[:, kind == LOAD] = np.repeat(
        damage.worth(supply, np.flatnonzero(kind == LOAD)), periods, 0
    )
    pairs = zip(worth[:, own].ravel().tolist(), terms[len(led) + shared.sum() :], strict=True)
    return pyo.quicksum(value * variable for value, variable in pairs if value)
