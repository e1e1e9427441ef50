"""A switching order on which every step holds in AC, over the whole load set."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from itertools import product

from feederproof.study.case import Case
from feederproof.study.plan import Plan
from feederproof.study.plan.switching import PassingState
from feederproof.validation.order.fault import with_isolation
from feederproof.validation.order.judge import NO_GROUND, Loadings
from feederproof.validation.order.move_check import Refusal
from feederproof.validation.order.nearest import nearest_plan
from feederproof.validation.order.operations import (
    Move,
)
from feederproof.validation.order.route import Order, Route
from feederproof.validation.order.search import Guidance, OrderSearch

__all__ = ["Guidance", "Order", "safe_order"]

_SAGS = (("vmax", "open"), ("vmin", "tap"))  # shedding before the taps move, and after
_UNITS = dict.fromkeys(("vmin", "vmax"), "{:.4f} pu")


def safe_order(
    case: Case,
    plan: Plan,
    before: Plan | None = None,
    loadings: Loadings | None = None,
    time_left: Callable[[], float] = lambda: math.inf,
    guidance: Guidance | None = None,
) -> Order:
    """The steps to one state's `plan` from the state `before` it, or from the feeder as built.

    Every state on the way is judged, but not the plan's own, unless it carries cold load. Nothing
    is energised that is dark both before and in the plan. A plan with a schedule needs `loadings`.
    If no order is found, the steps are the plain ones, which are not safe. After a fault, they
    begin with its trip. With `loadings.before`, they begin in the period before the plan's.
    """
    if case.fault and before is None:
        tripped = Plan(open=tuple(case.fault.trips), failed=tuple(case.fault.out - case.out))
        order = safe_order(case, plan, tripped, loadings, time_left, guidance)
        whole = with_isolation(case, order.judge.graph, order.start, order.steps)
        return replace(order, steps=whole)
    guidance = guidance or Guidance()
    route = Route(case, plan, before, loadings, time_left)
    searches, prepared = [], dict[Hashable, Move]()
    asked = list(route.needs())[: 1 if guidance.is_plain else None]
    for last_resorts, needs in product(sorted({False, case.study.switching.allow_sag}), asked):
        # Set-points may have used up the search's work, where a few steps would do without them.
        follows = bool(loadings and loadings.before) and needs == "redispatch"
        if follows:
            route.judge.solved = route.judge.work = 0
        elif needs != asked[0] and route.judge.is_weary:
            continue
        for moves, starts in route.attempts():
            start, route.judge.starts = starts[0], starts
            search = OrderSearch(moves, route.judge, last_resorts, prepared, guidance)
            searches.append(search)
            steps = search.following(start, needs) if follows else search.steps(start, needs)
            if steps is not None:
                return route.order(start, steps)
    moves, (start, *_) = next(route.attempts())
    steps = OrderSearch(moves, None).steps(start) or []
    failure, refusal = _failure(searches), searches[0].refusal
    may_sag = refusal and (refusal.check.kind, refusal.action.verb) in _SAGS
    if may_sag and plan.taps and not case.study.switching.allow_sag:
        failure += " A switch upstream would let the taps be set dead; or see switching.allow_sag."
    grid = case.study.grid
    if (
        not (grid.connected or grid.notice or before)
        and moves.live
        and route.goal.closed - start.closed
    ):
        failure += (
            " If the grid's loss is announced, grid.notice = true lets ties close on it first."
        )
    visited = dict[PassingState, Move]()
    for search in searches:
        visited = visited | search.visited | visited
    nearest = (
        None
        if loadings or guidance.is_plain
        else nearest_plan(route.judge, visited, plan, route.out)
    )
    order, obstacle = route.order(start, steps), refusal.check if refusal else None
    return replace(order, failure=failure, obstacle=obstacle, nearest=nearest)


def _failure(searches: list[OrderSearch]) -> str:
    refusal: Refusal | None = next((s.refusal for s in searches if s.refusal), None)
    text = "No safe switching order was found"
    if not all(search.exhausted for search in searches):
        text += " among those tried"
    if refusal is None:
        return f"{text}."
    check, step = refusal.check, f"{refusal.action.verb} {refusal.action.element}".strip()
    if refusal.action.verb == "wait":
        step = f"wait {refusal.action.note}"
    if check.kind == "supply":
        return f'{text}: after the step "{step}", {check.element} lacks a phase.'
    if check == NO_GROUND:
        return f'{text}: after the step "{step}", line-to-neutral load has no ground source.'
    if not check.element:
        return f'{text}: after the step "{step}", AC has no solution.'
    by = _UNITS.get(check.kind, "{:.1%}").format(refusal.excess)
    return f'{text}: after the step "{step}", {check} is exceeded by {by}.'
