"""Where the best plans can be picked up only in stages, or not at all, seek one that needs none."""

import time

from feederproof.models.search.local import AcSearch
from feederproof.models.search.plans import learn, plan_of, solution_of
from feederproof.workflow.repair import Attempt, Repair

_TRIALS = 2


def without_stages(repair: Repair, search: AcSearch, held: Attempt) -> Attempt:
    """`held`, or a plan that costs less once every action of their orders is counted."""
    assert held.trial
    is_hindered = search.unreached or held.trial.spare_operations
    if search.objective.spanning or not (is_hindered and search.network.grid_sources):
        return held
    plain, clock = search.without_stages(), repair.request.clock
    for _ in range(_TRIALS):
        if not clock.left():
            break
        began = time.monotonic()
        plain.explore(clock)
        found = plain.best
        plan = plan_of(plain, found) if found and found.cost < _whole_cost(search, held) else None
        repair.solve_seconds += time.monotonic() - began
        if not (found and plan):
            break
        attempt = repair.judge(solution_of(plain, plan, found.cost))
        assert attempt.trial
        if attempt.passed:
            return min(held, attempt, key=lambda each: _whole_cost(search, each))
        learn(plain, plan, attempt.trial.failing.load[:, 0])
    return held


def _whole_cost(search: AcSearch, attempt: Attempt) -> float:
    spare = attempt.trial.spare_operations if attempt.trial else 0
    return (attempt.solution.objective or 0.0) + spare * search.objective.least_action
