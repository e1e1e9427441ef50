"""Let AC lead: a plan that holds is in hand from the start, and only a better one replaces it.

The AC search goes first. The model then proposes plans and bounds the cost, in rounds that correct
it as repair does. A proposal that fails is a start for the AC search, which tunes or relieves it.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from feederproof.models.engine.search_state import relative_gap
from feederproof.models.search.constraints import constrain
from feederproof.models.search.layouts import Layout
from feederproof.models.search.local import AcSearch
from feederproof.models.search.plans import (
    cost_of,
    layout_of,
    learn,
    loses_less,
    plan_of,
    solution_of,
    with_best_outputs,
)
from feederproof.models.search.refusals import refusal_note, refusal_table, refusals
from feederproof.network import Note
from feederproof.study.plan import NEEDS, Plan
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Solution
from feederproof.workflow.equal_plans import needing_least, with_proof
from feederproof.workflow.plain_orders import without_stages
from feederproof.workflow.repair import Attempt, Repair

_TRIALS = 30  # of the AC search's candidates in one turn
_LATE_TRIALS = 3  # once the time is up
_BOUND_SHARE = 0.7  # of the time spent searching so far
_SMALL_BLOCKS, _SMALL_BUSES = 25, 1000  # up to which the model is solved for its proof alone


class Lead:
    """`held` is the best attempt that passed its trial."""

    def __init__(self, repair: Repair, search: AcSearch) -> None:
        self._repair, self._search, self._request = repair, search, repair.request
        self._gap = repair.case.study.solver.gap
        self._explores = not repair.request.extend or constrain(search, repair.request.extend)
        self.held: Attempt | None = None
        self._proposals: list[Solution] = []
        self._held_up: list[Solution] = []  # the proposals that passed their trial
        self._failed: Attempt | None = None
        self._notes: list[Note] = []

    def first(self) -> Attempt:
        """The best plan that holds; failing that, the model's last word."""
        self._advance(0.3)
        case = self._repair.decisions
        is_small = (
            len(case.graph.blocks) <= _SMALL_BLOCKS and len(case.network.buses) <= _SMALL_BUSES
        )
        is_open = not self._closes(self._search.bound)
        is_sketched = is_open and not is_small and not self._search.network.grid_sources
        if is_sketched and self._sketch() and case.study.solver.method == "auto":
            self._bound_only()
        elif is_small or case.study.solver.method != "auto" or self._may_gain:
            self._rounds()
        if self.held:
            if self._explores:
                self.held = without_stages(self._repair, self._search, self.held)
            self.held = needing_least(self._repair, self._search, self.held)
            self.held = with_proof(self._repair, self._search, self.held, self._held_up)
        return self._final()

    def retry(self, attempt: Attempt, failing: Scenarios) -> Attempt:
        """Replace a plan that held in its trial and then failed at these points."""
        assert attempt.solution.plan
        self._repair.extra.append(failing)
        self._failed, self.held = self._repair.judge(attempt.solution, attempt.checker), None
        self._learn(self._failed)
        self._advance(1.0)
        if self.held is None:
            return self._repair.retry(attempt, failing)
        return self._final()

    def _sketch(self) -> bool:
        """Take the model's first islands, which local search is slow to grow, and measure its error
        on them before any time goes into its bound.

        Where islands part live and no tie can close first, they use none, so as to be reachable.
        The answer says whether such islands are now in hand.
        """
        repair, search, grid = self._repair, self._search, self._repair.case.study.grid
        allows, model, before = search.allows, repair, self.held
        ties = {line.name for line in repair.decisions.network.switches if not line.closed}
        if grid.start == "live" and not grid.notice:
            untied = replace(repair.decisions, operable=repair.decisions.operable - ties)
            model = replace(
                repair, decisions=untied, solver=type(repair.solver)(), solve_seconds=0.0
            )
            closed, switches = search.layouts.start, search.layouts.switches
            search.allows = lambda layout: (
                allows(layout) and all(k >= switches for k in layout.links - closed)
            )
        if self._request.clock.left():
            found = model.solve(None, 0.3, quick=True)
            repair.solve_seconds += model.solve_seconds * (model is not repair)
            attempt = self._consider(replace(found, status="feasible", bound=None))
            if attempt.trial and not attempt.passed and not attempt.trial.unreachable:
                repair.correct(attempt.trial, 0)
        search.allows, search.is_exhausted = allows, False
        return model is not repair and bool(ties) and self.held is not before

    def _bound_only(self) -> None:
        """The model's better plans would need ties, which seldom have a safe order on so large a
        feeder. So it gets a short time, for its bound."""
        repair = self._repair
        if left := self._request.clock.left():
            found = repair.solve(None, min(repair.solve_seconds * _BOUND_SHARE / left, 0.9))
            self._proposals.append(replace(found, status="feasible"))
        text = (
            "The islands were sought without closing ties, since they part from the grid live. "
            "If its loss is announced, set grid.notice = true: ties may then serve more"
        )
        self._notes.append(Note("default", text))

    def _rounds(self) -> None:
        repair, previous = self._repair, None
        for number in range(repair.case.study.validation.repair_rounds + 1):
            if self._proposals and not self._request.clock.left():
                return
            before = self.held
            incumbent = before.solution if before else None
            # With a plan in hand, the model may have nearly all the time.
            solution = repair.solve(previous, 0.9 if before else 0.6, incumbent)
            self._proposals.append(solution)
            attempt = self._consider(solution)
            if attempt.passed or (self.held and (number or solution.lossy) and self.held is before):
                return
            if self.held and (self._search.is_exhausted or self._closes(self._search.bound)):
                return
            if attempt.trial and attempt.trial.unreachable:
                return
            if attempt.trial:
                if solution.bound is not None and self._closes(solution.bound):
                    return
                repair.correct(attempt.trial, number)
                previous = solution
            elif self.held and self.held.trial and not number:
                # The model has nothing as good as AC's plan, so measure its error there.
                repair.correct(self.held.trial, number)
            else:
                return

    def _consider(self, solution: Solution) -> Attempt:
        """Take a proposal if it holds and is the best, and search on from it in AC."""
        repair, search, plan = self._repair, self._search, solution.plan
        if plan is None or (self._cost < (solution.objective or 0) and not self._ties(solution)):
            self._failed = self._failed or Attempt(solution)
            return Attempt(solution)
        layout, held = layout_of(search, plan), self.held
        is_held = held and layout and self._layout(held) == layout.links
        if held and is_held and self._is_better_set(held, plan):
            return Attempt(solution)
        if held and is_held and not solution.proof:
            self.held = replace(held, solution=replace(solution, plan=held.solution.plan))
            return self.held
        began = time.monotonic()
        tuned = with_best_outputs(search, plan) if plan.dispatch else None
        repair.solve_seconds += time.monotonic() - began
        attempt = repair.judge(replace(solution, plan=tuned or plan))
        repair.record(attempt)
        assert attempt.trial
        self._held_up += [solution] * attempt.passed
        if not attempt.passed:
            self._note_failure(attempt)
            search.add_scenarios(attempt.trial.failing.load[:, 0])
            if attempt.trial.unreachable and layout and not is_held:
                search.refuse(layout)
        elif is_held and held and held.trial:
            # The model's own settings come with its proof, unless they ask more of the DERs.
            asks_more = NEEDS.index(attempt.trial.needs) > NEEDS.index(held.trial.needs)
            self.held = held if asks_more else attempt
        elif solution.lossy or self._is_better(attempt, layout):
            self.held = attempt
        if layout and not (attempt.passed and (is_held or solution.lossy)):
            self._advance(1.0, [layout])
        return attempt

    def _is_better_set(self, held: Attempt, plan: Plan) -> bool:
        """Whether loss is the objective, and AC has found better settings than the model's."""
        search, ours = self._search, held.solution.plan
        layout = layout_of(search, plan)
        return bool(
            search.objective.spanning and ours and layout and loses_less(search, layout, ours, plan)
        )

    def _is_better(self, attempt: Attempt, layout: Layout | None) -> bool:
        found, held = self._search.assess(layout), self.held
        rival = self._search.tried.get(self._layout(held)) if held else None
        if found and rival and not (found.breach or rival.breach):
            return not rival.beats(found)
        return (attempt.solution.objective or 0) < self._cost

    def _advance(self, share: float, hints: Sequence[Layout] = ()) -> None:
        """Search in AC, and try its best plan, until one holds or none beats the one in hand."""
        repair, search, clock = self._repair, self._search, self._request.clock
        part, late = clock.share(share), 0
        for number in range(_TRIALS + 1):
            began = time.monotonic()
            self._request.progress("searching in AC")
            if self._explores:
                search.explore(part, hints)
            for hint in hints:
                search.assess(hint)
            found, late = search.best, late + (not clock.left())
            if is_last := number == _TRIALS or late > _LATE_TRIALS:
                found = search.simplest() if self._explores and not self.held else None
            rival = search.tried.get(self._layout(self.held)) if self.held else None
            if rival and not rival.breach:
                is_gain = found and found.beats(rival)
            else:
                is_gain = found and found.cost < self._cost * (1 - 1e-6)
            plan = plan_of(search, found) if found and is_gain else None
            repair.solve_seconds += time.monotonic() - began
            if not (found and plan):
                return
            attempt = repair.judge(solution_of(search, plan, found.cost))
            if attempt.passed:
                self.held = attempt
            if attempt.passed or is_last:
                return
            if attempt.trial and attempt.trial.unreachable:
                self._note_failure(attempt)
                self._settle_for(attempt)
            self._learn(attempt)
            if self.held and search.is_weary:
                return

    def _settle_for(self, unreached: Attempt) -> None:
        """Take the plan that safe steps did lead to, if it is better than the one in hand."""
        plan = unreached.trial.nearest if unreached.trial else None
        cost = cost_of(self._search, plan) if plan and not self._search.objective.spanning else None
        if self._explores and cost is not None and cost < self._cost:
            attempt = self._repair.judge(replace(unreached.solution, plan=plan, objective=cost))
            self.held = attempt if attempt.passed else self.held

    def _note_failure(self, attempt: Attempt) -> None:
        """If no plan holds, the one to show is the first that lacks only a safe order."""
        if not (self._failed and self._failed.trial and self._failed.trial.unreachable):
            self._failed = attempt

    def _learn(self, failed: Attempt) -> None:
        assert failed.trial and failed.solution.plan
        learn(self._search, failed.solution.plan, failed.trial.failing.load[:, 0])

    def _final(self) -> Attempt:
        """The plan in hand, with the best bound that is true of it, and what was refused."""
        repair, search = self._repair, self._search
        attempt = self.held or self._failed
        assert attempt is not None
        solution = attempt.solution
        if solution.plan and solution.model == "AC":
            solution = repair.solver.adopt(repair.decisions, solution, self._request)
            if not repair.rounds or not repair.rounds[-1].passed:
                repair.record(replace(attempt, solution=solution))
        if self.held:
            solution = self._bounded(replace(solution, notes=(*solution.notes, *self._notes)))
        if solution.plan and self.held and solution.status == "feasible" and search.is_exhausted:
            text = "Every cheaper topology was tried in AC, and no settings were found that hold"
            solution = replace(solution, notes=(*solution.notes, Note("info", text)))
        if self.held and (better := self._unreached()):
            solution = replace(solution, notes=(*solution.notes, Note("warning", better)))
        layout = layout_of(search, solution.plan) if self.held and solution.plan else None
        if refused := refusals(search, layout):
            solution = replace(
                solution,
                tables={**solution.tables, "refused": refusal_table(search, refused)},
                notes=(*solution.notes, refusal_note(search, refused[0])),
            )
        return replace(attempt, solution=solution)

    def _unreached(self) -> str:
        """The cheaper plan that holds, but to which no safe switching order leads."""
        failed = self._failed
        if not (failed and failed.trial and failed.trial.unreachable and failed.solution.plan):
            return ""
        if self._closes(failed.solution.objective or 0.0):
            return ""
        kw, why = failed.solution.plan.served_kw, failed.trial.finding.removesuffix(".")
        return f"A cheaper plan, which would serve {kw:,.1f} kW, {why}"

    def _bounded(self, solution: Solution) -> Solution:
        """A model's bound counts unless AC has beaten it. The search's own holds in AC."""
        cost, method = solution.objective or 0.0, self._repair.case.study.solver.method
        bounds = [] if self._search.objective.spanning else [(self._search.bound, "AC")]
        for each in self._proposals:
            # A model that has nothing near this plan is harsher than AC, and so bounds nothing.
            has_plan = each.plan or not self._closes(each.bound or 0.0)
            if each.bound is not None and has_plan and relative_gap(each.bound, cost) <= self._gap:
                bounds.append((each.bound, each.model))
        last = self._proposals[-1] if self._proposals else solution
        solution = replace(
            solution, method=method, iterations=last.iterations, history=last.history
        )
        if solution.status == "optimal":
            return solution
        bound, model = max(bounds, default=(-math.inf, solution.model))
        is_closed = relative_gap(cost, bound) <= self._gap * (1 + 1e-6)
        is_late = not self._request.clock.left() or last.status == "time_limit"
        return replace(
            solution,
            status="optimal" if is_closed else "time_limit" if is_late else "feasible",
            bound=min(bound, cost) if bounds else None,
            model=solution.model if solution.proof else model,
        )

    @property
    def _may_gain(self) -> bool:
        return not (self._closes(self._search.bound) or (self.held and self._search.is_weary))

    @property
    def _cost(self) -> float:
        return (self.held.solution.objective or 0.0) if self.held else math.inf

    def _closes(self, bound: float) -> bool:
        return relative_gap(self._cost, bound) <= self._gap

    def _ties(self, solution: Solution) -> bool:
        """Whether a dearer proposal may differ only in how its model prices the same thing."""
        layout = layout_of(self._search, solution.plan) if solution.plan else None
        is_held = self.held and layout and self._layout(self.held) == layout.links
        return bool(is_held) or self._search.objective.spanning

    def _layout(self, attempt: Attempt) -> frozenset[int]:
        assert attempt.solution.plan
        layout = layout_of(self._search, attempt.solution.plan)
        return layout.links if layout else frozenset([-1])
