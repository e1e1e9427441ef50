"""All that a timeline fixes before any decision, by period and block."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import networkx as nx
import numpy as np

from feederproof.models.search.layouts import FedArea
from feederproof.network import Der
from feederproof.study.case import Case
from feederproof.study.plan.formers import Formers
from feederproof.study.schema import fault

_LEAST_SHARE = 0.01  # of its rating, which a renewable must be sure of in order to form
Choice = tuple[str, int]  # a "link" that conducts, a "former" that leads, or a "stopped" DER


@dataclass(frozen=True)
class PeriodLayout:
    """One period's switching: the links that are `closed`, what they feed, and which of the DERs
    in those areas are `stopped`, by their number."""

    closed: frozenset[int]
    areas: tuple[FedArea, ...]
    stopped: frozenset[int] = frozenset()

    @cached_property
    def choices(self) -> frozenset[Choice]:
        """All that makes a difference to what is live."""
        made = [("link", k) for area in self.areas for k in area.links]
        made += [("former", area.former) for area in self.areas if area.former >= 0]
        return frozenset([*made, *(("stopped", k) for k in self.stopped)])


Layouts = tuple[PeriodLayout, ...]


class TimelineData:
    """`case` is divided at every line that an event takes out, so all periods share its blocks.

    Such a line is a link that nobody operates. `stated` is the case without that division. Arrays
    run by period, and then by block, load or DER.
    """

    def __init__(self, stated: Case) -> None:
        assert stated.timeline
        self.stated, self.timeline = stated, stated.timeline
        self.conditions, self.horizon = self.timeline.conditions, self.timeline.horizon
        lost = {name for each in self.conditions for name in each.outages}
        lines = {line.name for line in stated.network.lines if line.closed} & lost - stated.operable
        self.case = case = replace(stated, operable=stated.operable | lines) if lines else stated
        self.graph, self.ders, self.loads = case.graph, case.network.ders, case.network.loads
        self.unswitched = {k for k, link in enumerate(self.graph.links) if link.name in lines}
        self._refuse_loops(lines)
        before = self.timeline.closed_before | lines
        self.closed_before = [link.closed and link.name in before for link in self.graph.links]
        self.load_block = self._blocks(load.terminal.bus for load in self.loads)
        self.der_block = self._blocks(der.terminal.bus for der in self.ders)
        dead = set(case.unsupplied)
        self.load_kw = np.array([load.kw * (load.name not in dead) for load in self.loads])
        self.grounding = Formers(case)
        self.formers: tuple[Der, ...] = tuple(
            der
            for der in self.grounding.possible
            if self.graph.blocks[self.graph.block_of[der.terminal.bus]].fed_by([der.terminal])
            and not all(self.sourced[:, self.graph.block_of[der.terminal.bus]])
        )
        self.former_der = [self.ders.index(der) for der in self.formers]
        self.in_service = np.array(
            [[d.name not in case.out | c.outages for d in self.ders] for c in self.conditions], bool
        )
        self.dispatchable = np.array([der.dispatchable for der in self.ders], dtype=bool)
        self.stores = [k for k, der in enumerate(self.ders) if np.isfinite(der.capacity_kwh)]

    def by_block(self, values: np.ndarray) -> np.ndarray:
        """Sums over each block's loads; any leading axes stay."""
        total = np.zeros((len(self.graph.blocks), *values.shape[:-1]))
        np.add.at(total, self.load_block, np.moveaxis(values, -1, 0))
        return np.moveaxis(total, 0, -1)

    @cached_property
    def choices(self) -> list[Choice]:
        """Every choice that a period may make."""
        counts = {"link": len(self.graph.links), "former": len(self.formers)}
        stops = [("stopped", k) for k in range(len(self.ders)) if self.can_stop(k)]
        return [*((kind, k) for kind, count in counts.items() for k in range(count)), *stops]

    @cached_property
    def calm(self) -> list[int]:
        """The periods, but for the first, in which no event begins or ends."""
        each = [vars(conditions) for conditions in self.conditions]
        return [t for t in range(1, len(each)) if each[t] == each[t - 1]]

    @cached_property
    def sourced(self) -> np.ndarray:
        """Whether a block has a source in service."""
        return np.array(
            [
                [any(s.name not in each.outages for s in b.sources) for b in self.graph.blocks]
                for each in self.conditions
            ]
        )

    @cached_property
    def barred(self) -> np.ndarray:
        """The blocks that stay dark: those with a fault, and a lost source's if it is idle."""
        barred, graph = np.zeros_like(self.sourced), self.graph
        for source in () if self.case.study.grid.backfeed else self.case.network.sources:
            block = graph.blocks[graph.block_of[source.terminal.bus]]
            barred[:, block.number] = not (block.loads or block.ders)
        for t, each in enumerate(self.conditions):
            barred[t, self._blocks(each.dark)] = True
        return barred & ~self.sourced

    @cached_property
    def heavy(self) -> np.ndarray:
        """Each load's multiplier at the point of the set with the most kW, without cold load."""
        return self._extreme(1.0)

    @cached_property
    def light(self) -> np.ndarray:
        """The same with the least."""
        return self._extreme(-1.0)

    @cached_property
    def shed_cost(self) -> np.ndarray:
        """What it costs to leave a block dark for a period."""
        settings, priority = self.case.study.partition, self.case.priority
        if settings.weights == "blocks":
            # As for one period: 10 + 0.01 for each load, against generation priced in thousands.
            count, top = self.by_block(np.ones(len(priority))), np.zeros(len(self.graph.blocks))
            np.maximum.at(top, self.load_block, priority)
            whole = 1e3 * (10 + 0.01 * count) * top
            return np.tile(whole / self.horizon.periods, (self.horizon.periods, 1))
        kw = np.maximum(self.timeline.load * self.load_kw, 0)
        return self.by_block(kw * priority) * settings.shed_cost_per_kwh * self.horizon.step_h

    def kw_range(self, t: int, k: int, *, sunny: bool) -> tuple[float, float]:
        """The least and most kW of a DER that runs, with the most or the least sun."""
        der = self.ders[k]
        most = float((self.timeline.most_kw if sunny else self.timeline.least_kw)[t, k])
        if not der.dispatchable:
            return most, most
        return max(min(der.min_kw, most), -der.kva), min(most, der.kva)

    def can_stop(self, k: int) -> bool:
        """Whether it matters if a DER in a live block runs."""
        der = self.ders[k]
        return der.dispatchable and (der.min_kw > 0 or der.cost_per_hour > 0)

    def can_form(self, t: int, former: int) -> bool:
        """Whether one of `formers` may hold an island in a period."""
        k = self.former_der[former]
        has_power = self.timeline.least_kw[t, k] > _LEAST_SHARE * self.ders[k].rated_kw
        return bool(self.in_service[t, k] and has_power and not self.sourced[t, self.der_block[k]])

    def held(self, t: int, k: int) -> bool | None:
        """Whether a link must be closed or open in a period; None where the plan chooses."""
        names, now = [s.name for s in self.graph.links[k].switches], self.conditions[t]
        if not now.outages.isdisjoint(names):
            return False
        return (
            True
            if k in self.unswitched
            else next((now.held[n] for n in names if n in now.held), None)
        )

    def layout(
        self, t: int, closed: Collection[int], formers: Iterable[int], idle: Iterable[int]
    ) -> PeriodLayout:
        """What the grid and these formers feed over the `closed` links."""
        joined = nx.MultiGraph((*self.graph.links[k].ends, k) for k in closed)
        joined.add_nodes_from(range(len(self.graph.blocks)))
        roots = {-1: np.flatnonzero(self.sourced[t]).tolist()}
        roots |= {f: [int(self.der_block[self.former_der[f]])] for f in formers}
        areas, live = [], set[int]()
        for former, own in roots.items():
            if (
                blocks := {b for root in own for b in nx.node_connected_component(joined, root)}
                - live
            ):
                links = frozenset(k for *_, k in joined.edges(blocks, keys=True))
                areas.append(FedArea(former, links, frozenset(blocks)))
                live |= blocks
        stopped = frozenset(k for k in idle if self.der_block[k] in live)
        return PeriodLayout(frozenset(closed), tuple(areas), stopped)

    def ungrounded(self, layouts: Layouts) -> Iterator[tuple[int, FedArea]]:
        """The islands whose former leaves line-to-neutral load with no ground source, by period."""
        for t, layout in enumerate(layouts):
            for area in (area for area in layout.areas if area.former >= 0):
                if not self.grounding.may_form(self.formers[area.former], area.blocks):
                    yield t, area

    def live(self, layouts: Layouts) -> np.ndarray:
        """Which blocks are live."""
        live = np.zeros_like(self.sourced)
        for t, layout in enumerate(layouts):
            live[t, [block for area in layout.areas for block in area.blocks]] = True
        return live

    def _extreme(self, sign: float) -> np.ndarray:
        load = self.timeline.load
        return load * self.case.uncertainty.worst(sign * load * self.load_kw)

    def _blocks(self, buses: Iterable[str]) -> np.ndarray:
        return np.array([self.graph.block_of[bus] for bus in buses], dtype=int)

    def _refuse_loops(self, lines: set[str]) -> None:
        links = (self.graph.links[k] for k in self.unswitched)
        alone = {link.name for link in links if len(link.switches) == 1 and any(link.feeds)}
        for name in sorted(lines - alone):
            text = (
                f"{name} runs beside another path that no switch opens, so it cannot be out alone. "
                "List it under `faults`, or under grid.outages."
            )
            raise fault(self.case.study, "partition.event", text)
