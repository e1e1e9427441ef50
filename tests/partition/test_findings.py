"""The paper's findings on our IEEE 37 case, and what the model adds to the paper."""

from itertools import pairwise

import pyomo.environ as pyo
import pytest
from support.studies import ieee37, ieee37_result

import feederproof as fp
from feederproof.models.problems.partition import PartitionSolver
from feederproof.study.solution import Clock, Request
from feederproof.workflow.prepare import prepare

LEVELS = (0.0, 0.1, 0.15, 0.25)


def solved(changes, **request):
    return PartitionSolver().solve(prepare(ieee37(changes)), Request(Clock(120), **request))


def test_cost_never_falls_and_every_plan_holds():
    results = [ieee37_result(level) for level in LEVELS]
    assert all(a.objective <= b.objective for a, b in pairwise(results))
    assert len({result.plan.shed_loads for result in results}) >= 3
    for result in results:
        found = result.validation
        assert result.passed and found.ac_feasible == found.sample_count
    # With no uncertainty, a lower voltage lets AC serve more than the model's bound allows.
    assert results[0].objective < solved({"uncertainty.load": 0.0}).bound
    # At 10 %, no safe order reaches the model's optimum, so that plan is not called optimal.
    assert "no safe switching order" in " ".join(map(str, results[1].notes)).lower()
    assert [result.status for result in results] == ["optimal", "feasible", "optimal", "optimal"]


def test_without_switching_all_load_is_lost():
    assert solved({"switching.locked": "all"}).plan.served_kw == 0


def test_the_nominal_plan_fails_on_a_share_of_samples():
    found = fp.validate(ieee37(), ieee37_result(0.0)).validation
    assert found.verdict == "fail"
    assert 0 < found.linear_feasible < found.sample_count
    assert 0 < found.ac_feasible < found.sample_count
    assert found.largest_uncertainty < 0.15


def test_a_cap_on_actions_is_kept():
    capped = solved({"switching.max_actions": 1})
    assert capped.metrics["switch_actions"] <= 1 < ieee37_result().metrics["switch_actions"]
    assert capped.objective > ieee37_result().objective


def test_priority_brings_a_dark_load_back():
    name = "Load.s738a"
    assert name in ieee37_result().plan.shed_loads
    assert name not in solved({f"loads.priority.{name}": 100}).plan.shed_loads


def test_a_budget_serves_no_less_than_the_box():
    assert solved({"uncertainty.budget": 1}).plan.served_kw > ieee37_result().plan.served_kw


def test_two_formers_can_share_an_island():
    def share(model):
        first = model.first_stage
        first.two = pyo.Constraint(expr=sum(first.shares.values()) >= 1)

    study = ieee37({"partition.max_formers": 2, "solver.gap": 0.02, "validation.samples": 20})
    result = fp.run(study, constraints=share)
    assert result.passed and max(len(island.formers) for island in result.plan.islands) == 2


def test_with_the_grid_an_outage_is_restored_through_a_tie():
    plan = solved({"grid.connected": True, "grid.outages": ["Line.l29"]}).plan
    assert "Line.t3" in plan.closed and "Line.l29" not in plan.closed and not plan.shed_loads


def test_a_store_is_limited_by_its_energy():
    store = {"name": "s", "bus": "709", "kw": 900, "kva": 1500, "kwh": 500, "grid_forming": True}
    short, long = (solved({"der": [store], "partition.duration_h": h}).plan for h in (0.5, 1.0))
    assert 0 < long.served_kw * 1.15 <= 500 < short.served_kw


def test_own_constraints_reach_the_model():
    def forbid(model):
        model.first_stage.leads[ieee37_result().plan.grid_forming[0]].fix(0)

    def tie(model):
        model.first_stage.tie = pyo.Constraint(expr=model.first_stage.closed["Line.t3"] == 1)

    assert ieee37_result().plan.grid_forming[0] not in solved({}, extend=forbid).plan.grid_forming
    assert "Line.t3" in solved({"grid.connected": True}, extend=tie).plan.closed


@pytest.mark.parametrize("level", [0.0, 0.25])
def test_the_guide_for_large_feeders_finds_the_same_optimum(level, monkeypatch):
    plain = solved({"uncertainty.load": level})
    monkeypatch.setitem(PartitionSolver.solve.__globals__, "_FEW_BLOCKS", 0)
    guided = solved({"uncertainty.load": level})
    assert guided.status == "optimal"
    assert guided.objective == pytest.approx(plain.objective, rel=2e-4)
    assert guided.bound <= plain.objective * (1 + 1e-9)
