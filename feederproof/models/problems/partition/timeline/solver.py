"""Solve a partition over several periods, and take up a saved or a typed timeline again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from feederproof.models.problems.base import ProblemSolver, as_solution
from feederproof.models.problems.partition.timeline.bound import with_bound
from feederproof.models.problems.partition.timeline.data import Layouts, TimelineData
from feederproof.models.problems.partition.timeline.lessons import WHOLE, Scope
from feederproof.models.problems.partition.timeline.rule import TimelineRule
from feederproof.models.problems.partition.timeline.search import TimelineSearch
from feederproof.models.problems.partition.timeline.settle import Settler
from feederproof.models.problems.partition.timeline.shortfall import shortfall
from feederproof.models.problems.partition.timeline.states import (
    merged,
    period_states,
    read_layouts,
    read_settings,
    schedule_of,
)
from feederproof.models.problems.partition.timeline.tables import TimelineTables
from feederproof.network import Note
from feederproof.study.case import Case
from feederproof.study.decisions import with_decisions
from feederproof.study.plan import Plan
from feederproof.study.plan.states import by_period, with_states
from feederproof.study.scenarios import Scenarios
from feederproof.study.schema import fault
from feederproof.study.solution import FeasibleShare, Request, Solution

MODEL = "block energy"
_ALL_DARK = (
    "No grid former was found to carry any block for a period. Give a load a priority above 1 in "
    "loads.priority, and a warning says how much more energy or power would carry it."
)
_RETRIES = 3  # of one timeline that the checker fails


class TimelineSolver(ProblemSolver):
    """Its plans hold in AC at their own points, so it learns from the checker's, and takes no
    margins. Until one has passed, that goes on when the time is up."""

    repairs_late = True

    def __init__(self) -> None:
        self._search: TimelineSearch | None = None
        self._failures: dict[Layouts, int] = {}

    def decisions(self, case: Case, request: Request) -> Case:
        assert case.timeline
        named = any(each.held or each.outages for each in case.timeline.conditions)
        decided = with_decisions(case, every_switch=named or request.extend is not None)
        self._stated, self._search = case, TimelineSearch(TimelineData(decided))
        return decided

    def solve(self, case: Case, request: Request) -> Solution:
        """The timeline that serves the most priority-weighted energy, of those that hold in AC."""
        assert self._search
        search, data = self._search, self._search.data
        state = search.run(request)
        solution = replace(as_solution(state, "auto"), model=MODEL, lossy=True)
        settled = search.held or search.last
        if settled is None:
            text = (
                "No switching meets the events, switching.max_actions and partition.max_closings."
            )
            late = "The time ran out before a first timeline. Raise solver.time_limit_s."
            return replace(solution, explanation=text if state.status == "infeasible" else late)
        states = merged(period_states(data, settled.layouts, settled.cells))
        schedule = schedule_of(
            data, settled.layouts, settled.cells, settled.courses.nominal.load[0]
        )
        plan = with_states(self._stated, Plan(schedule=schedule), states)
        found = _with_rule(data, plan, solution)
        if search.held is None:
            why = search.lessons.refused[-1].why if search.lessons.refused else "a store overfills"
            text = f"No timeline was found that holds in AC. In the last one tried, {why}."
            return replace(found, status="feasible", bound=None, explanation=text)
        return replace(found, metrics={**found.metrics, "lossless_bound": search.lossless_bound})

    def learn(self, plan: Plan, failing: Scenarios, unreached: Sequence[int]) -> bool:
        assert self._search
        search = self._search
        layouts = read_layouts(search.data, plan)
        self._failures[layouts] = self._failures.get(layouts, 0) + 1
        for number in unreached:
            search.reject_step(layouts, plan.states[number].start if plan.states else 0)
        if unreached:
            return True
        if self._failures[layouts] > _RETRIES:
            search.reject(layouts)
        else:
            search.add_hard(layouts, failing)
        return True

    def confirm(self, plan: Plan, seconds: float) -> bool:
        assert self._search
        return self._search.confirm(read_layouts(self._search.data, plan), seconds)

    def resume(self, case: Case, plan: Plan) -> Solution:
        """A plan that has no rule is given the best one for its switching, voltages and taps."""
        assert case.timeline
        data, periods = TimelineData(case), case.horizon.periods
        states = by_period(plan, periods)
        rules = plan.schedule.corners.values() if plan.schedule else ()
        if {
            len(states),
            *(len(each.kw) for each in rules),
            plan.states[-1].stop if plan.states else periods,
        } != {periods}:
            text = f"the study has {periods} periods, and the plan has another number."
            raise fault(case.study, "partition.periods", f"{text} Make them agree.")
        pairs = zip(states, data.conditions, strict=True)
        states = [
            s.model_copy(update={"outages": tuple(sorted({*s.outages, *c.outages}))})
            for s, c in pairs
        ]
        plan = plan.model_copy(update={"states": tuple(states)})
        layouts, notes = read_layouts(data, plan), []
        settler = Settler(
            data, lambda flow, t: read_settings(flow, plan, t), _typed_outputs(data, plan)
        )
        settled = settler.settle(layouts)
        schedule = schedule_of(data, layouts, settled.cells, settled.courses.nominal.load[0])
        if plan.schedule and plan.schedule.corners:
            schedule = schedule.model_copy(
                update={"corners": schedule.corners | plan.schedule.corners}
            )
        elif schedule.corners:
            text = "The plan has no rule for its DERs, so they follow the best one that was found"
            notes.append(Note("info", text))
        whole = with_states(case, Plan(schedule=schedule), merged(states))
        return _with_rule(data, whole, Solution("feasible", notes=tuple(notes)))

    def conclude(
        self, case: Case, solution: Solution, request: Request, feasible_share: FeasibleShare
    ) -> Solution:
        assert self._search and solution.plan
        search, data = self._search, self._search.data
        live = data.live(layouts := read_layouts(data, solution.plan))
        if solution.objective is not None and not search.is_bounded:
            solution = with_bound(search, layouts, solution, request)
        notes, figures = shortfall(data, search.lessons, live)
        notes += [*data.grounding.notes(), *_gap_notes(search, live, solution)]
        notes += _scope_notes(search.lessons.scope) if solution.status != "optimal" else ()
        if data.formers and not (live[:, data.load_block].any() or solution.explanation):
            solution = replace(solution, explanation=_ALL_DARK)
        return replace(
            solution, notes=(*solution.notes, *notes), metrics={**solution.metrics, **figures}
        )


def _with_rule(data: TimelineData, plan: Plan, solution: Solution) -> Solution:
    """The solution with this plan, its recourse and its tables."""
    assert plan.schedule
    rule, layouts = TimelineRule(data, plan), read_layouts(data, plan)
    tables = TimelineTables(data, layouts, plan, rule)
    series = [
        (der.name, tables.kva[0, :, k])
        for k, der in enumerate(data.ders)
        if tables.kva[0, :, k].any()
    ]
    expected = {
        "kw": {name: tuple(kva.real.round(6).tolist()) for name, kva in series},
        "kvar": {name: tuple(kva.imag.round(6).tolist()) for name, kva in series},
    }
    follows = "following" in tables.tables.get("rule", {}).get("role", ())
    if not follows:
        tables.tables.pop("rule", None)
    update = {
        "schedule": plan.schedule.model_copy(update=expected),
        "needs": "rule" if follows else "nothing",
    }
    return replace(
        solution,
        plan=plan.model_copy(update=update),
        recourse=rule.recourse(),
        tables=tables.tables,
        metrics=tables.metrics(),
    )


def _typed_outputs(data: TimelineData, plan: Plan) -> np.ndarray:
    """The kVA that a plan's states or schedule give each DER in each period; NaN where none."""
    outputs = np.full(data.timeline.least_kw.shape, np.nan, dtype=complex)
    schedule = plan.schedule
    for k, der in enumerate(data.ders):
        for t, state in enumerate(plan.states):
            if (point := state.dispatch.get(der.name)) and "kw" in point.model_fields_set:
                outputs[t, k] = complex(point.kw, point.kvar)
        if (
            schedule
            and not schedule.corners
            and len(kw := schedule.kw.get(der.name, ())) == len(outputs)
        ):
            outputs[:, k] = np.add(kw, np.multiply(1j, schedule.kvar.get(der.name, 0)))
    return outputs


def _gap_notes(search: TimelineSearch, live: np.ndarray, solution: Solution) -> Iterator[Note]:
    """Why more is not served, where AC refused what the energy model allowed."""
    study, shed = search.data.case.study, search.data.shed_cost * ~live
    dearer = [r for r in search.lessons.refused if shed[r.period, list(r.area.blocks)].any()]
    whys = [f"period {r.period + 1}: {r.why}" for r in reversed(dearer)]
    whys += [f"period {t + 1}: no safe switching order" for t in sorted(search.unreached)]
    if not whys:
        return
    text = "Timelines that serve other load were refused in AC"
    if solution.objective and solution.bound is not None and study.partition.weights == "kw":
        kwh = (solution.objective - solution.bound) / study.partition.shed_cost_per_kwh
        if solution.status != "optimal":
            text = (
                f"The gap is worth {math.ceil(kwh):,} kWh at priority 1. Its bound leaves out "
                f"voltages, kvar, phases and switching steps. {text}"
            )
    yield Note("info", text, tuple(dict.fromkeys(whys)))


def _scope_notes(scope: Scope) -> Iterator[Note]:
    """What the search had no time to look at."""
    kept = ["that close only the ties which they need to reach a block"] * scope.on_tree
    if scope.changes < math.inf:
        times = f"in at most {scope.changes:g} other periods" if scope.changes else "in no other"
        kept.append(f"that switch as the outage or an event begins or ends, and {times}")
    if scope != WHOLE:
        text = f"The search ended among timelines {'; and '.join(kept)}"
        yield Note("info", f"{text}. A longer solver.time_limit_s may serve more")
