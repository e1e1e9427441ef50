"""Bound the cost of every timeline, in the energy model with the measured losses and no cuts."""

import time
from dataclasses import replace

from feederproof.models.engine import Options, SearchState
from feederproof.models.problems.partition.timeline.data import Layouts
from feederproof.models.problems.partition.timeline.lessons import WHOLE
from feederproof.models.problems.partition.timeline.master import TimelineMaster
from feederproof.models.problems.partition.timeline.model import EnergyModel
from feederproof.models.problems.partition.timeline.search import TimelineSearch
from feederproof.study.solution import Request, Solution

_SHARE = 0.1  # of the time limit
_LEAST_S, _LEAST_LARGE_S = 1.0, 20.0  # however late it is
_PATIENCE_S = 4.0


def with_bound(
    search: TimelineSearch, layouts: Layouts, solution: Solution, request: Request
) -> Solution:
    """The solution that has these layouts, with its cost and the bound at the same losses."""
    assert solution.objective is not None
    data, lessons, settings = search.data, search.lessons, search.data.case.study.solver
    model = EnergyModel(data, lessons.factors(), 0 * lessons.withheld, lean_only=search.is_large)
    master = TimelineMaster(data, lessons, request.extend, steered=False, model=model)
    cost = master.price(layouts)
    state = SearchState[None](Options(gap=settings.gap, progress=request.progress))
    state.objective = solution.objective if cost is None else cost
    state.history = list(solution.history)
    state.started -= state.history[-1][0] if state.history else 0.0
    began, cutoff = time.monotonic(), state.cutoff()

    def stop(bound: float, value: float) -> bool:
        # Once the model has a better plan than AC allows, its bound has little more to say.
        is_open = value < cutoff and time.monotonic() > began + _PATIENCE_S
        return bound >= cutoff or (is_open and value - bound < 0.2 * (state.objective - bound))

    seconds = min(request.clock.left(), _SHARE * settings.time_limit_s)
    master.solve(max(seconds, _LEAST_LARGE_S if search.is_large else _LEAST_S), 0.0, stop)
    state.bound = master.bound
    state.log()
    is_cut_short = solution.status == "time_limit" or search.lessons.scope != WHOLE
    return replace(
        solution,
        status="optimal" if state.closed else "time_limit" if is_cut_short else "feasible",
        objective=state.objective,
        bound=state.history[-1][1],
        iterations=len(state.history),
        history=tuple(state.history),
    )
