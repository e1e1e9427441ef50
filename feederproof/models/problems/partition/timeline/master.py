"""The energy model in HiGHS, steered by what AC refused."""

import math
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import networkx as nx
import numpy as np
import pyomo.environ as pyo

from feederproof.models.components.rules import Rules
from feederproof.models.engine.highs import Program
from feederproof.models.problems.partition.timeline.data import (
    Layouts,
    TimelineData,
)
from feederproof.models.problems.partition.timeline.lessons import Lessons, RefusedArea
from feederproof.models.problems.partition.timeline.model import EnergyModel
from feederproof.powerflow.circuit import BASE_KVA

_PREFERENCE = 0.01  # for the strongest former, in each period


@dataclass(frozen=True, eq=False)
class Proposal:
    """A timeline, and its cost in the energy model."""

    layouts: Layouts
    objective: float


class TimelineMaster:
    """With `steered`, the model keeps away from what AC refused, and so proves no bound."""

    def __init__(
        self,
        data: TimelineData,
        lessons: Lessons,
        extend: Callable[[Any], None] | None,
        *,
        steered: bool = True,
        model: EnergyModel | None = None,
    ) -> None:
        self._data = data
        self.model = model = model or EnergyModel(
            data, lessons.factors(), lessons.withheld * steered
        )
        first = model.problem.first_stage
        first.intact, self._cuts = pyo.VarList(bounds=(0, 1)), Rules(first, "refused")
        for refused in lessons.refused if steered else ():
            self._refuse(refused)
        for rejected in lessons.rejected if steered else ():
            choices = ((model.chosen(t, choice), made) for t, choice, made in sorted(rejected))
            self._at_least(sum(1 - chosen if made else chosen for chosen, made in choices), 1)
        if steered:
            self._cap_changes(lessons.scope.changes, lessons.steady)
            for t, k in np.argwhere(lessons.derated).tolist():
                most_kw = data.kw_range(t, k, sunny=False)[1] - lessons.derated[t, k]
                first.lean.mw[t, k].setub(max(float(most_kw), 0.0) / BASE_KVA)
        if extend:
            live = {
                (load.name, t): block.live[int(at)]
                for t, block in enumerate(model.periods)
                for load, at in zip(data.loads, data.load_block, strict=True)
            }
            first.served = pyo.Expression(list(live), initialize=live)  # for users' constraints
            extend(model.problem.model)
        self._form = form = model.problem.compile()
        self._column = {id(variable): k for k, variable in enumerate(form.x_variables)}
        self._program = Program()
        self._all = self._program.add_columns(form.x_lower, form.x_upper, form.cost, form.integer)
        self._program.add_rows(form.first.x, form.first.lower, form.first.upper)
        self._program.set_offset(form.offset)
        self._start: np.ndarray | None = None
        self.bound, self.dark_cost, self._rings = -math.inf, math.inf, lessons.rings
        self._forbid(self._rings)
        if steered and lessons.scope.on_tree:
            self._keep_to_tree()

    def price(self, layouts: Layouts) -> float | None:
        """A timeline's cost, if the model allows it. The next solve starts from it."""
        return self._start_at(self._decisions(layouts))

    def start_dark(self) -> None:
        """Start from only the grid's own blocks, so that a solve that is cut short has a plan."""
        periods = zip(self.model.periods, self._data.sourced, strict=True)
        dark = ((live, own[b]) for block, own in periods for b, live in block.live.items())
        self.dark_cost = self._start_at(dark) or math.inf

    def _start_at(self, values: Iterable[tuple[Any, float]]) -> float | None:
        self._fix({id(variable): value for variable, value in values})
        self._start = None
        cost = self.solve(30, 1e-6)
        self._fix({})
        return cost if cost < math.inf else None

    def keep_within(self, layouts: Layouts) -> None:
        """Allow only what these areas have: they may shed blocks, and no more."""
        for t, (block, layout) in enumerate(zip(self.model.periods, layouts, strict=True)):
            links = {k for area in layout.areas for k in area.links}
            barred = [
                v
                for (k, _), v in block.feeds.items()
                if k not in links and not self._data.held(t, k)
            ]
            self._bar(barred)
        self.keep_formers(layouts)

    def keep_formers(self, layouts: Layouts) -> None:
        """Allow only the formers that this timeline has in each period."""
        barred = (
            leads
            for block, layout in zip(self.model.periods, layouts, strict=True)
            for f, leads in block.leads.items()
            if all(area.former != f for area in layout.areas)
        )
        self._bar(barred)

    def _bar(self, variables: Iterable[Any]) -> None:
        self._form.x_upper[[self._column[id(variable)] for variable in variables]] = 0
        self._fix({})

    def _keep_to_tree(self) -> None:
        """Allow only the links of one spanning tree, which has those that are closed as built."""
        data, graph = self._data, nx.MultiGraph()
        for k, link in enumerate(data.graph.links):
            if any(link.feeds) and not data.barred[:, link.ends].any(axis=1).all():
                graph.add_edge(*link.ends, k, weight=2 * (not link.closed) + (not all(link.feeds)))
        tree = {k for *_, k in nx.minimum_spanning_edges(graph, data=False)}
        barred = (
            feeds
            for t, block in enumerate(self.model.periods)
            for (k, _), feeds in block.feeds.items()
            if k not in tree and not data.held(t, k)
        )
        self._bar(barred)

    def solve(
        self, seconds: float, gap: float, stop: Callable[[float, float], bool] | None = None
    ) -> float:
        """The best cost found, or infinity; `bound` is then set, and the variables hold it."""
        program, end = self._program, time.monotonic() + seconds
        program.set(mip_rel_gap=gap)
        self.bound = -math.inf
        while True:
            if self._start is not None:
                program.suggest(self._all, self._start)
            state = program.solve(max(end - time.monotonic(), seconds / 4), stop)
            self.bound = math.inf if state == "infeasible" else max(self.bound, program.bound)
            if program.has_solution:
                self._form.load(program.values)
                if rings := dict(self.model.rootless()):
                    self._rings |= rings
                    self._forbid(rings)
                    continue
                self._start = program.values
            if self._start is None or state == "infeasible":
                return math.inf
            self._form.load(self._start)
            return self._cost(self._start)

    def _forbid(self, rings: Mapping[frozenset[int], list[int]]) -> None:
        """In every period, the links within a ring number less than its live blocks."""
        for (ring, links), block in product(rings.items(), self.model.periods):
            feeds = [v for (k, _), v in block.feeds.items() if k in links]
            live = [block.live[b] for b in sorted(ring)[1:]]
            columns = np.array([self._column[id(variable)] for variable in (*feeds, *live)])
            self._program.add_rows([[1] * len(feeds) + [-1] * len(live)], -np.inf, 0, columns)

    def polished(self, seconds: float) -> Proposal:
        """The last solution's service with the fewest actions, and then the strongest formers.

        A gap that is small beside the cost of shedding would let both go by chance.
        """
        assert self._start is not None
        data, periods, program = self._data, self.model.periods, self._program
        loaded, bound = np.unique(data.load_block).tolist(), self.bound
        for stage in (0, 1):
            kept = [block.live[b] for block in periods for b in loaded]
            kept += [closed for block in periods for closed in block.link.values()] * stage
            self._fix({id(v): round(self._start[self._column[id(v)]]) for v in kept})
            for t, block in enumerate(periods) if stage else ():
                at = [self._column[id(leads)] for leads in block.leads.values()]
                strengths = np.array([self._strength(t, f) for f in block.leads])
                program.set_costs(at, self._form.cost[at] + _PREFERENCE * (1 - strengths))
            program.set(mip_abs_gap=1e-5 if stage else 0.3 * _PREFERENCE)
            self.solve(seconds, 0.0)
        self.bound = bound  # those solves held the service, so theirs bounds no other
        self._form.load(self._start)
        return Proposal(self.model.layouts(), self._cost(self._start))

    def _strength(self, t: int, former: int) -> float:
        """A former takes its island's unbalance and every swing; one that needs the sun is weak."""
        data, k = self._data, self._data.former_der[former]
        size = (data.ders[k].kva + data.kw_range(t, k, sunny=False)[1]) / 2
        return (
            size / max(der.kva for der in data.formers) * (0.1 if data.timeline.renewable[k] else 1)
        )

    def _cost(self, x: np.ndarray) -> float:
        whole = np.where(self._form.integer, x.round(), x)
        return float(self._form.cost @ whole + self._form.offset)

    def _fix(self, values: Mapping[int, float]) -> None:
        """Hold some variables, by their ids, and free the rest."""
        low, high = self._form.x_lower.copy(), self._form.x_upper.copy()
        at = [self._column[key] for key in values]
        low[at] = high[at] = list(values.values())
        self._program.set_bounds(self._all, low, high)

    def _decisions(self, layouts: Layouts) -> Iterator[tuple[Any, float]]:
        live = self._data.live(layouts)
        for t, (block, layout) in enumerate(zip(self.model.periods, layouts, strict=True)):
            formers = {area.former for area in layout.areas}
            yield from ((closed, k in layout.closed) for k, closed in block.link.items())
            yield from ((leads, f in formers) for f, leads in block.leads.items())
            for k, on in block.on.items():
                yield on, live[t, self._data.der_block[k]] and k not in layout.stopped

    def _cap_changes(self, most: float, steady: Collection[int]) -> None:
        """Switches and formers change in at `most` so many calm periods, and in no `steady` one."""
        calm, periods = self._data.calm, self.model.periods
        first, capped = self.model.problem.first_stage, most < len(calm)
        free = [t for t in calm if t not in steady and most]
        first.changes = pyo.Var(free if capped else [], within=pyo.Binary)
        for t in (t for t in calm if capped or t in steady):
            may = first.changes[t] if t in free else 0
            for name in ("link", "live", "leads"):
                now, before = (dict(getattr(periods[k], name).items()) for k in (t, t - 1))
                for key in sorted(now.keys() | before.keys()):
                    change = now.get(key, 0) - before.get(key, 0)
                    self._cuts.add("rises", change <= may)
                    self._cuts.add("falls", change >= -may)
        if capped and free:
            self._cuts.add("changes", sum(first.changes.values()) <= most)

    def _refuse(self, refused: RefusedArea) -> None:
        """The area must shed enough, or gain a DER; or with no `relief`, differ in any way."""
        data, model, t, area = self._data, self.model, refused.period, refused.area
        block, links = model.periods[t], data.graph.links
        leads = block.leads[area.former] if area.former >= 0 else 1
        inside = [k for k in block.on if data.der_block[k] in area.blocks]
        escapes = [block.on[k] for k in inside if k in refused.stopped]
        around = [k for k in block.link if k not in area.links and area.blocks & {*links[k].ends}]
        if not refused.relief and not refused.cold_relief:
            escapes += [model.conducts(t, k) for k in around]
            escapes += [1 - model.conducts(t, k) for k in area.links]
            escapes += [1 - block.on[k] for k in inside if k not in refused.stopped]
            self._at_least(1 - leads + sum(escapes), 1)
            return
        escapes += [model.conducts(t, k) for k in self._toward_ders(t, area.blocks, around)]
        tree = nx.Graph()
        tree.add_edges_from((*links[k].ends, {"link": k}) for k in area.links)
        roots = (
            [data.der_block[data.former_der[area.former]]]
            if area.former >= 0
            else np.flatnonzero(data.sourced[t])
        )
        tree.add_edges_from((-1, int(root)) for root in roots)
        intact: dict[int, Any] = {}
        for parent, child in nx.bfs_edges(tree, -1):
            if parent < 0:
                intact[child] = leads
            else:
                intact[child] = self._both(
                    intact[parent], model.conducts(t, tree.edges[parent, child]["link"])
                )
        kept = [(fall, intact[b]) for b, fall in refused.relief.items()]
        kept += [
            (fall, self._both(intact[b], block.cold[b]))
            for b, fall in refused.cold_relief.items()
            if b in block.cold
        ]
        shed = sum(min(fall / refused.needed, 1) * (1 - stays) for fall, stays in kept)
        self._at_least(shed + sum(escapes) + 1 - leads, 1)

    def _toward_ders(self, t: int, blocks: frozenset[int], around: list[int]) -> Iterator[int]:
        """The links through which an area could reach another DER, or feed itself another way."""
        data, links = self._data, self._data.graph.links
        outside = nx.Graph(
            link.ends for link in links if any(link.feeds) and blocks.isdisjoint(link.ends)
        )
        able = set(data.der_block[data.dispatchable & (data.timeline.least_kw[t] > 0)].tolist())
        for k in around:
            ends = set(links[k].ends) - blocks
            beyond = {
                b
                for end in ends
                for b in (nx.node_connected_component(outside, end) if end in outside else [end])
            }
            if beyond & able:
                yield k

    def _both(self, one: Any, other: Any) -> Any:
        """A variable that is 1 where both are."""
        both = self.model.problem.first_stage.intact.add()
        self._cuts.add("both", both >= one + other - 1)
        return both

    def _at_least(self, expression: Any, least: float) -> None:
        if isinstance(expression, int | float):  # with nothing to decide, it is still a row
            expression += (least - expression) / 2 * self._both(0, 0)
        self._cuts.add("differs", expression >= least)
