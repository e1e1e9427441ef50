"""The branch-flow search against published losses, and against enumeration."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support.balanced_cases import System, random_system, tpc84, vertices

import feederproof as fp

# From the literature, as checked with pandapower. A wide gap spares the proof, not the search.
BEST_KNOWN = {
    "case16ci": (285.722, 1e-4),
    "case33bw": (139.551, 1e-4),
    "case70da": (301.645, 1e-4),
    "case118zh": (869.730, 0.2),
    "case136ma": (280.193, 0.2),
}


def zones_of(system, zone):
    names = [f"Load.d{bus}" for bus in system.loads]
    return {str(z): [n for n, k in zip(names, zone, strict=True) if k == z] for z in set(zone)}


def assert_same(solution, cost, opened):
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(cost, rel=1e-4)
    assert solution.bound <= cost * (1 + 1e-6)
    assert len(solution.plan.open) == len(opened)


@pytest.mark.parametrize("name", BEST_KNOWN)
def test_best_known_loss(solved, matpower_data, name):
    loss_kw, gap = BEST_KNOWN[name]
    solution = solved(matpower_data / f"{name}.m", solver={"gap": gap})
    assert (solution.status, solution.model) == ("optimal", "branch flow")
    assert solution.objective == pytest.approx(loss_kw, abs=1e-3)
    assert solution.metrics["cone_gap"] < 1e-5


def test_best_known_loss_of_the_84_bus_system(solved, corpus, tmp_path):
    solution = solved(tpc84(corpus).write(tmp_path / "f.dss"))
    assert solution.objective == pytest.approx(469.878, abs=1e-3)
    rows = (7, 13, 34, 39, 42, 55, 62, 72, 83, 86, 89, 90, 92)
    assert solution.plan.open == tuple(f"Line.l{row}" for row in rows)


@pytest.mark.parametrize(("method", "budget"), [("auto", 2.5), ("ccg", 4)])
def test_robust_16_bus_system(solved, matpower_data, tmp_path, method, budget):
    network = fp.read(matpower_data / "case16ci.m")
    kv = network.buses["1"].base_kv * 3**0.5
    lines = [
        (*(int(t.bus) for t in line.terminals), line.z_ohm[0, 0] - line.z_ohm[0, 1], line.closed)
        for line in network.lines
    ]
    loads = {int(load.terminal.bus): complex(load.kw, load.kvar) for load in network.loads}
    system, zone = System(kv, [1, 2, 3], lines, loads), [k % 5 for k in range(len(loads))]
    uncertainty = {"load": 0.2, "budget": budget, "zones": zones_of(system, zone)}
    solution = solved(
        system.write(tmp_path / "f.dss"), uncertainty=uncertainty, solver={"method": method}
    )
    assert_same(solution, *system.best(vertices(zone, 0.2, budget), 0.9, 1.1))


@pytest.mark.parametrize(
    ("seed", "binding"),
    [(0, ""), (2, "vmin"), (13, "vmin"), (14, "vmax"), (3, "vmax"), (11, "amps"), (7, "kva")],
)
def test_random_networks(solved, tmp_path, seed, binding):
    """Each limit is set so that it rules out the tree that would be best without it."""
    system = random_system(seed, buses=9, ties=2, sources=1 + seed % 2)
    zone = [k % 3 for k in range(len(system.loads))]
    points, ties = vertices(zone, 0.3, 1.5), {len(system.lines) - 1, len(system.lines) - 2}

    def switching(opened):
        return (0.2 + 0.1) * len(set(opened) - ties)

    _, pu, amps, given = system.solve(system.best(points, 0, 2, switching=switching)[1], points)
    vmin = pu.min() + 1e-4 if binding == "vmin" else 0.9
    vmax = pu.max() - 1e-4 if binding == "vmax" else 1.1
    kva = given.max() * 0.995 if binding == "kva" else 1e6
    system.amps = amps.max() * 0.995 if binding == "amps" else system.amps
    cost, opened = system.best(points, vmin, vmax, kva, switching)
    assert cost < math.inf
    solution = solved(
        system.write(tmp_path / "f.dss"),
        limits={"vmin_pu": vmin, "vmax_pu": vmax},
        uncertainty={"load": 0.3, "budget": 1.5, "zones": zones_of(system, zone)},
        reconfigure={"open_cost": 0.2, "close_cost": 0.1, "capacity_kva": {"*": kva}},
    )
    assert_same(solution, cost, opened)


def test_cap_on_actions(solved, tmp_path):
    system = random_system(1, buses=12)
    ties, nominal = set(range(11, 14)), np.ones((1, len(system.loads)))
    free, _ = system.best(nominal, 0.9, 1.1)
    capped = system.best(
        nominal, 0.9, 1.1, switching=lambda opened: 0 if len(ties - set(opened)) < 2 else math.inf
    )
    assert free < capped[0] * 0.999
    keys = {"operable": "all", "max_actions": 3}
    assert_same(solved(system.write(tmp_path / "f.dss"), switching=keys), *capped)


@pytest.mark.parametrize("method", ["auto", "ccg"])
def test_a_ring_with_no_load_stays_fed(solved, tmp_path, method):
    """Buses 2, 3 and 4 could be each other's parents, and save the cost of opening their ring."""
    pairs = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 2)]
    lines = [(*pair, 1 + 1j, pair != (1, 2)) for pair in pairs]
    system = System(12.47, [0], lines, {1: 500 + 100j, 3: 0j})
    costs = {"open_cost": 5, "close_cost": 5}
    solution = solved(
        system.write(tmp_path / "f.dss"), reconfigure=costs, solver={"method": method}
    )
    assert solution.status == "optimal" and solution.metrics["switching_cost"] == 10
    assert "Line.l2" in solution.plan.closed and len(solution.plan.open) == 1


def test_largest_level_that_a_topology_withstands(solved, tmp_path):
    system = replace(random_system(2, buses=9, ties=2), generation={})
    zone = [0] * len(system.loads)
    highest = max(system.solve(t, vertices(zone, 0.0125, 1))[1].min() for t in system.trees())
    solution = solved(
        system.write(tmp_path / "f.dss"),
        limits={"vmin_pu": highest, "vmax_pu": 1.1},
        uncertainty={"load": 0.02, "zones": 1},
    )
    assert solution.status == "infeasible" and solution.metrics == {"largest_robust_load": 0.012}
    assert "uncertainty.load = 0.012" in solution.explanation
    assert f"below {highest:.5g} pu" in solution.explanation
