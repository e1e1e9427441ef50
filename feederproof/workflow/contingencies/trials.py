"""Validate the candidate plans for one fault, the cheapest first, and keep the best that passes.

A plan is first tried with a plain order, which operates only the switches that the plan changes. If
it has none, it would cost at least two more actions for a pickup in stages. A second search then
looks for plans that need none, and the cheaper of the two goes next.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from feederproof.models.search.local import WORK, AcSearch, Candidate
from feederproof.models.search.plans import (
    cost_of,
    hard_loadings,
    layout_of,
    learn,
    plan_of,
    with_room,
)
from feederproof.study.case import Case
from feederproof.study.plan import Plan
from feederproof.study.plan.operate import completed
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Clock, silent
from feederproof.validation.checker import CheckerInput
from feederproof.validation.handover import Handover, hand_over
from feederproof.validation.order import Guidance, Order
from feederproof.validation.plan_checker import PlanChecker
from feederproof.validation.verdict import Verdict, validate
from feederproof.validation.workers import Workers
from feederproof.workflow.contingencies.outcome import RefusedPlan
from feederproof.workflow.contingencies.searches import is_optimal

_TRIALS = 30
_LATE_TRIALS = 3  # once the time is up
_FUTILE_WORK = 1e6  # on orders that fail, after which a plan in hand must do
_SEARCHES = 2  # whole searches anew, that count as much
_LEARNED = 4  # loadings that the search takes from one failed verdict
_STAGE = 2  # actions: a switch opens, and closes again


class Trials:
    """`kept` is the verdict on the best plan so far. `refused` is the plan that would serve most,
    of those that were passed over.

    `brief` is the case with few samples, and `own` holds the user's scenarios.
    """

    def __init__(self, case: Case, brief: Case, own: tuple[list[str], Scenarios] | None) -> None:
        self._case, self._brief, self._own = case, brief, own
        self.clock = Clock(case.study.solver.time_limit_s)
        self.kept: Verdict | None = None
        self.refused, self.is_optimal = RefusedPlan(), False
        self._cost, self._futile_work, self._number = math.inf, 0.0, 0
        self._passed_over: list[Plan] = []
        self._in_stages: dict[Candidate, Plan] = {}  # those that have no plain order

    def run(self, by_ties: AcSearch | None, make_full: Callable[[], AcSearch]) -> AcSearch:
        """Try plans until none can be better, and return the search that has seen most.

        A finished search `by_ties` serves for as long as its best plan meets its bound.
        """
        full = cache(make_full)
        search, plain, late = by_ties or full(), None, 0
        explored = dict[AcSearch, Candidate | None]()  # each search's best, when it last ended
        for self._number in range(_TRIALS):
            # After so much futile work, only a plan that needs no stages gets one more trial.
            is_weary = self._is_weary
            if search is by_ties and not (is_weary or is_optimal(search, 0.0)):
                search = self._taking_over(full(), search)
            if plain is None and self._in_stages:
                plain = full().without_stages()
            sources = [each for each in (plain, None if is_weary else search) if each]
            for each in sources:
                if each is not by_ties and explored.get(each, ...) is not each.best:
                    before = each.network.work
                    each.explore(self.clock)
                    again = (each.network.work - before) * (each in explored)
                    self._futile_work += again * _FUTILE_WORK / WORK / _SEARCHES
                    explored[each] = each.best
            late += not self.clock.left()
            if self._number == _TRIALS - 1 or late > _LATE_TRIALS:
                self._last_resort(search)
                break
            source = min(sources, key=self._least_cost, default=None)
            if source is None or self._least_cost(source) >= self._cost:
                break
            self._attempt(source, source is plain)
            if self.is_optimal or is_weary or (source is plain and self._is_weary):
                break
        return search

    @property
    def _is_weary(self) -> bool:
        return bool(self.kept) and self._futile_work > _FUTILE_WORK

    def _taking_over(self, full: AcSearch, by_ties: AcSearch) -> AcSearch:
        """The full search, with what the one by ties has learned."""
        full.add_scenarios(by_ties.areas.load.T)
        for layout in filter(None, (layout_of(full, each) for each in self._passed_over)):
            full.refuse(layout)
        return full

    def _least_cost(self, search: AcSearch) -> float:
        if (found := search.best) is None:
            return math.inf
        return found.cost + _STAGE * search.objective.least_action * (found in self._in_stages)

    def _attempt(self, search: AcSearch, is_picked_up_whole: bool) -> None:
        """Keep the search's best if it passes. If not, the search learns why."""
        found = search.best
        assert found
        plan = self._in_stages.get(found) or completed(self._case, plan_of(search, found))
        is_plain = not (is_picked_up_whole or found in self._in_stages)
        verdict, order = self._judged(plan, search, Guidance(is_plain=is_plain))
        if order and order.failure:
            self._futile_work += order.judge.work
            if is_plain:
                self._in_stages[found] = plan
                return
            self._settle_for(order, search)
            self._note(plan, "cannot be reached", order.failure, "steps", order)
            self._pass_over(search, found, plan)
        elif verdict and verdict.validation.verdict == "pass":
            is_closed = not is_picked_up_whole and is_optimal(search, self._case.study.solver.gap)
            if self._keep(verdict, found.cost, search) > found.cost:
                self._pass_over(search, found, plan)
            else:
                self.is_optimal = is_closed
        elif verdict:
            failing = verdict.failing.load[-_LEARNED:, 0] if verdict.failing else np.zeros((0, 0))
            if not learn(search, plan, failing):
                causes = " ".join(verdict.validation.defects)
                self._note(plan, "fails validation", causes, "validation")

    def _pass_over(self, search: AcSearch, found: Candidate, plan: Plan) -> None:
        search.refuse(found.layout)
        self._passed_over.append(plan)

    def _keep(self, verdict: Verdict, cost: float, search: AcSearch) -> float:
        """Keep a plan if it is the best, and return its cost with all the actions of its order."""
        cost += search.objective.least_action * sum(
            order.spare_operations for order in verdict.orders
        )
        if cost < self._cost or not self.kept:
            self.kept, self._cost = verdict, cost
        return cost

    def _settle_for(self, failed: Order, search: AcSearch) -> None:
        """Try the state that safe steps did lead to: with the search's settings, or as it stood."""
        if (nearest := failed.nearest) is None:
            return
        cost = cost_of(search, nearest.plan)
        if cost is None or cost >= self._cost:
            return
        tuned = search.assess(layout_of(search, nearest.plan))
        plans = [plan_of(search, tuned)] if tuned and not tuned.breach else []
        plans = [plan for plan in plans if plan.shed_loads == nearest.plan.shed_loads]
        for plan in (*plans, nearest.plan):
            held = completed(self._case, plan).model_copy(update={"needs": "nothing"})
            verdict = self._judged(held, search, Guidance(nearest.way))[0]
            if verdict and verdict.validation.verdict == "pass":
                self._keep(verdict, cost, search)
                return

    def _last_resort(self, search: AcSearch) -> None:
        """With no plan in hand, the simplest is reported, whatever its verdict."""
        if not self.kept and (found := search.simplest()):
            plan = completed(self._case, plan_of(search, found))
            checker, _ = self._handed_over(self._case, plan, search, Guidance())
            self.kept = self._validated(checker, search)

    def _note(
        self, plan: Plan, fate: str, causes: str, limit: str, order: Order | None = None
    ) -> None:
        if plan.served_kw > self.refused.served_kw:
            why = f"A plan that would serve {plan.served_kw:,.1f} kW {fate}. {causes}".strip()
            element = order.obstacle.element if order and order.obstacle else ""
            self.refused = RefusedPlan(plan.served_kw, why, limit, element)

    def _judged(
        self, plan: Plan, search: AcSearch, guidance: Guidance
    ) -> tuple[Verdict | None, Order | None]:
        """The plan's order, and if it has one, the verdict.

        Where the proof holds or no load is uncertain, few samples and no search will do. Where it
        does not, other settings may leave it the room that it needs.
        """
        verdict, order = self._tried(self._brief, plan, search, guidance)
        if not (verdict and self._is_unproved(verdict)):
            return verdict, order
        if verdict.hardest and (roomier := with_room(search, plan, verdict.hardest)):
            other, its_order = self._tried(self._brief, roomier, search, guidance)
            is_sure = other and other.validation.verdict == "pass" and not self._is_unproved(other)
            spare = [each.spare_operations if each else 0 for each in (its_order, order)]
            if is_sure and spare[0] <= spare[1]:
                return other, its_order
        return self._tried(self._case, plan, search, guidance)

    def _is_unproved(self, verdict: Verdict) -> bool:
        """Samples are of the final state, so they add nothing where only a step stays open."""
        found = verdict.validation
        is_open = found.unproved_steps is None and bool(self._case.uncertainty.zones)
        return found.verdict == "pass" and is_open

    def _tried(
        self, case: Case, plan: Plan, search: AcSearch, guidance: Guidance
    ) -> tuple[Verdict | None, Order | None]:
        checker, handover = self._handed_over(case, plan, search, guidance)
        if not handover.defects and handover.order_failures:
            return None, handover.orders[0]
        verdict = self._validated(checker, search)
        return verdict, next(iter(verdict.orders), None)

    def _handed_over(
        self, case: Case, plan: Plan, search: AcSearch, guidance: Guidance
    ) -> tuple[PlanChecker, Handover]:
        checker, own = PlanChecker(CheckerInput(case, plan)), [self._own[1]] if self._own else []
        return checker, hand_over(checker, hard_loadings(search), own, self.clock.left, guidance)

    def _validated(self, checker: PlanChecker, search: AcSearch) -> Verdict:
        worst = hard_loadings(search)
        return validate(
            checker, worst, self._own, self._number, Workers(1), silent, by_element=False
        )
