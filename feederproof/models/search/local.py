"""Local search over layouts, with every candidate solved in AC.

It starts from the feeder as the outages leave it. It then picks up dark load and exchanges branches
for as long as that pays. A pickup that breaks a limit is relieved by transfers and sheds. Last, if
few layouts could still be better, it tries them all.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from feederproof.models.search.areas import Areas, Breach, Settled
from feederproof.models.search.enumeration import Enumeration
from feederproof.models.search.flows import AcNetwork
from feederproof.models.search.layouts import FedArea, Layout, Layouts
from feederproof.models.search.objective import Objective
from feederproof.study.solution import Clock

WORK = 5e7  # nodes solved in one call of `explore`: about ten seconds
_KICKS = 8  # failing pickups that are relieved in each round
_RELIEFS = 12  # transfers or sheds for one of them
_LAYOUT_NODES = 4  # what listing one block of a layout counts toward the work
_UNREACHED_NODES = 5000
_LESS_LOSS = 0.999


@dataclass(frozen=True, eq=False)
class Candidate:
    """A layout that was solved in AC. `score` is its `cost` and what it must gain to be chosen."""

    layout: Layout
    areas: dict[FedArea, Settled]
    cost: float
    score: float

    @property
    def breach(self) -> Breach | None:
        """The limit that it breaks most, or None if it holds."""
        broken = (each.breach for each in self.areas.values() if each.breach)
        return max(broken, key=lambda breach: breach.excess, default=None)

    @property
    def strain(self) -> float:
        """The excess over all of its limits."""
        return sum(each.strain for each in self.areas.values())

    @property
    def loss_kw(self) -> float:
        """Its worst loss."""
        return sum(each.loss_kw for each in self.areas.values())

    def beats(self, other: "Candidate | None") -> bool:
        """Whether it scores less, or the same with less loss."""
        if other is None or not _is_same(self.score, other.score):
            return other is None or self.score < other.score
        return self.loss_kw < _LESS_LOSS * other.loss_kw


class AcSearch:
    """`best` is the cheapest layout that holds in every scenario so far. No layout costs less than
    `bound`, in AC. `tried` holds all that were solved, by their links.

    `start` lists the links that are closed before the plan, by default those of the block graph.
    The `barred` blocks stay dark, and `allows` may rule out more. Searches on one network
    may share their `areas`.
    """

    def __init__(
        self,
        network: AcNetwork,
        objective: Objective,
        start: Collection[int] | None = None,
        barred: Collection[int] = (),
        areas: Areas | None = None,
    ) -> None:
        graph, most = network.case.graph, network.case.study.switching.max_actions
        start = [k for k, link in enumerate(graph.links) if link.closed] if start is None else start
        self.network, self.objective = network, objective
        self.seeds: list[Layout] = []  # where to start, besides the feeder as it is
        self.layouts = Layouts(graph, network.formers, start, barred)
        self.areas = areas or Areas(network, objective)
        self.max_actions = math.inf if most is None else most
        self.allows: Callable[[Layout], bool] = lambda _: True
        self.firm_trials = 3  # that may yet fail before the checker is let move DERs
        self.unreached = 0  # plans to which no safe order was found
        self.is_exhausted = False  # whether every layout that could be better was tried
        self.best: Candidate | None = None
        self.tried: dict[frozenset[int], Candidate] = {}
        self._enumeration = Enumeration(self.layouts, objective, self.areas.least_block_costs())
        self.bound = self._enumeration.least_cost() if objective.hours else 0.0
        self._refused: set[frozenset[int]] = set()
        self._relieved: set[frozenset[int]] = set()
        self._clock, self._most_work = Clock(math.inf), math.inf

    def explore(self, clock: Clock, hints: Iterable[Layout] = (), work: float = WORK) -> None:
        """Improve `best`, also from these layouts. The first few are solved whatever the time."""
        self._clock, self._most_work = clock, self.network.work + work
        as_it_is = self.layouts.grown(self.layouts.start)
        firsts = [self.assess(each) for each in (*hints, *self.seeds, as_it_is) if each]
        for first in filter(None, firsts):
            self._descend(self._relieve(first))
        if self.best is None:
            self._descend(self.assess(self.layouts.grown(())))
        last = None
        while self._going and (here := self.best or self._least_strained()) not in (last, None):
            assert here is not None
            last = here
            self._descend(self._relieve(here))
            pickups = (self.assess(each) for _, each in self._ranked(self._larger(here.layout)))
            failing = (
                c for c in pickups if c and c.breach and c.layout.links not in self._relieved
            )
            for _, candidate in zip(range(_KICKS), failing, strict=False):
                self._descend(self._relieve(candidate))
        self._enumerate()

    def add_scenarios(self, points: np.ndarray) -> bool:
        """Judge at these loadings too. If any is new, fall back on the best that still holds."""
        if not self.areas.add_scenarios(points):
            return False
        self._fall_back()
        return True

    def without_stages(self) -> "AcSearch":
        """A search for layouts that also hold as they are picked up: with cold load, and before any
        DER that was dark has returned."""
        network, layouts, case = self.network, self.layouts, self.network.case
        fed = layouts.grown(layouts.start)
        live = [*layouts.sourced, *(fed.feed if fed else ())]
        cold = np.where(np.isin(network.load_block, live), 1.0, case.study.loads.cold_load)
        kw = np.array([load.kw for load in case.network.loads])
        other = AcSearch(network, self.objective, layouts.start, layouts.barred)
        other.allows = self.allows
        other.areas.add_scenarios(self.areas.load.T)
        pickups = case.uncertainty.worst(np.array([kw, -kw])) * cold
        other.areas.add_scenarios(pickups, np.isin(network.der_block, live))
        return other

    def reprice(self, objective: Objective) -> None:
        """Change what an action must gain."""
        self.objective = objective
        self._fall_back()

    def refuse(self, layout: Layout) -> None:
        """Pass over a layout that fails for a reason that the search cannot see."""
        self._refused.add(layout.links)
        self._fall_back()

    def assess(self, layout: Layout | None, cutoff: float = math.inf) -> Candidate | None:
        """Solve a layout, and keep it if it is the best. None if it is not allowed, or too dear."""
        if layout is None or layout.links in self._refused:
            return None
        if layout.links not in self.tried:
            if not self.allows(layout):
                return None
            cost, hurdle = self.switching_cost(layout)
            price = self.objective.loss_per_kw
            most_loss = (cutoff - cost) / price if price else math.inf
            areas = {a: self.areas.settle(a, most_loss) for a in self.layouts.areas(layout)}
            settled = {area: each for area, each in areas.items() if each}
            if len(settled) < len(areas):
                return None
            cost += sum(each.cost for each in settled.values())
            self.tried[layout.links] = Candidate(layout, settled, cost, cost + hurdle)
        found = self.tried[layout.links]
        if not found.breach and found.score < math.inf and found.beats(self.best):
            self.best = found
        return found

    @property
    def is_weary(self) -> bool:
        """Whether so many plans had no safe order that one in hand should do."""
        return self.unreached * len(self.network.circuit) > _UNREACHED_NODES

    def simplest(self) -> Candidate | None:
        """The last resort: what holds of the feeder as it is, with no tie and no former."""
        start, held = self.layouts.start, (c for c in self.tried.values() if not c.breach)
        simple = (
            c for c in held if c.layout.links <= start and c.layout.links not in self._refused
        )
        fallback = min(simple, key=lambda c: c.score, default=None) or self.assess(
            self.layouts.grown(())
        )
        return fallback if fallback and not fallback.breach and fallback.score < math.inf else None

    def actions(self, layout: Layout) -> int:
        """How many switches it operates."""
        return sum(len(self.layouts.graph.links[k].switches) for k in self.layouts.operated(layout))

    def shed_cost(self, layout: Layout) -> float:
        """What its dark blocks cost."""
        dark = np.ones(len(self.objective.dark), dtype=bool)
        dark[[*layout.feed, *self.layouts.sourced]] = False
        return float(self.objective.dark[dark].sum())

    @property
    def _going(self) -> bool:
        return self.network.work < self._most_work and self._clock.left() > 0

    def switching_cost(self, layout: Layout) -> tuple[float, float]:
        """The cost that needs no power flow, and what is added to it for the score."""
        objective, operated = self.objective, list(self.layouts.operated(layout))
        self.network.work += _LAYOUT_NODES * len(self.layouts.node)
        live = objective.live[[*layout.feed, *self.layouts.sourced]].sum()
        shed = self.shed_cost(layout)
        cost = shed + float(live + objective.link[operated].sum())
        actions = self.actions(layout)
        # A radial feeder is worth an action for each loop, and a former is no more than needed.
        ring = 2 * (objective.link.max(initial=0) + objective.least_gain)
        formers = sum(k >= self.layouts.switches for k in layout.links)
        hurdle = objective.least_gain * (actions + formers / 4) + ring * len(layout.rings)
        barred = actions > self.max_actions or (objective.spanning and (layout.rings or shed))
        return cost, math.inf if barred else hurdle

    def _ranked(self, layouts: Iterable[Layout]) -> Iterator[tuple[float, Layout]]:
        """Those that could be the best, each with the least that it can score, the lowest first."""
        floors = {}
        for layout in layouts:
            if not self._going:
                return
            if layout.links not in floors and layout.links not in self._refused:
                running = sum(map(self.areas.least_cost, self.layouts.areas(layout)))
                floors[layout.links] = sum(self.switching_cost(layout)) + running, layout
        for floor, layout in sorted(floors.values(), key=lambda pair: pair[0]):
            if self._going and floor < math.inf:
                yield floor, layout

    def _larger(self, layout: Layout) -> Iterator[Layout]:
        cost = self.shed_cost(layout)
        return (each for each in self.layouts.pickups(layout) if self.shed_cost(each) < cost)

    def _descend(self, here: Candidate | None) -> None:
        """Move to the best neighbour that holds, for as long as that is better."""
        while here and not here.breach and self._going:
            layout, best = here.layout, here
            # Where only load and actions count, a change must undo an action to be of any use.
            is_plain = not (self.objective.loss_per_kw or layout.rings or self.areas.is_priced)
            among = layout.links - self.layouts.start if is_plain else layout.links
            changes = (
                self.layouts.exchanges(layout, among),
                self.layouts.exchanges(layout, layout.links - among, self.layouts.start),
                self.layouts.sheds(layout, among),
            )
            for floor, other in self._ranked(chain(self.layouts.pickups(layout), *changes)):
                if floor > best.score and not _is_same(floor, best.score):
                    break
                found = self.assess(other, best.score)
                if found and not found.breach and found.beats(best):
                    best = found
            here = None if best is here else best

    def _relieve(self, here: Candidate) -> Candidate | None:
        """Transfer or shed load until a layout holds; return the best that was found to."""
        held = None
        for _ in range(_RELIEFS):
            if not (breach := here.breach):
                return here if here.beats(held) and here.score < math.inf else held
            if here.layout.links in self._relieved:
                break
            self._relieved.add(here.layout.links)
            layout, among, best_rate, onward = here.layout, self._near(here, breach), 0.0, None
            moves = self.layouts.exchanges(layout, among), self.layouts.sheds(layout, among)
            base = self.switching_cost(layout)[0]
            if not held and (cleared := self._small_shed(here, among)):
                if cleared.breach:  # another area fails too
                    here = cleared
                    continue
                held = cleared
            helpers = (
                each for each in self.layouts.pickups(layout) if self._adds_der(each, layout)
            )
            for floor, other in self._ranked(chain(helpers, *moves)):
                if held and floor >= held.score:
                    break
                if (found := self.assess(other)) is None:
                    continue
                if not found.breach:
                    held = found if found.beats(held) else held
                elif found.strain < here.strain and floor < (self.best or found).score + 1e-9:
                    paid = max(self.switching_cost(other)[0] - base, 0) + self._small_cost
                    if (rate := (here.strain - found.strain) / paid) > best_rate:
                        best_rate, onward = rate, found
            if onward is None:
                break
            here = onward
        return held

    def _small_shed(self, here: Candidate, among: Collection[int]) -> Candidate | None:
        """Shed more and more, the cheapest first, until the area holds: by bisection."""
        layout, sheds = here.layout, []
        singles = [each for _, each in self._ranked(self.layouts.sheds(layout, among))]
        for each in singles:
            lost = here.layout.links - each.links
            if lost & layout.links and (
                not self._adds_der(here.layout, each) or each is singles[-1]
            ):
                smaller = self.layouts.grown(layout.links - lost)
                if smaller and self.shed_cost(smaller) > self.shed_cost(layout):
                    sheds.append(layout := smaller)
        low, high, held = 0, len(sheds), None
        while low < high and self._going:
            at = (low + high) // 2 if held else min(2 * low, high - 1)
            found = self.assess(sheds[at])
            if found and all(a in here.areas or not each.breach for a, each in found.areas.items()):
                high, held = at, found
            else:
                low = at + 1
        return held

    def _adds_der(self, larger: Layout, layout: Layout) -> bool:
        blocks = self.layouts.graph.blocks
        added = larger.feed.keys() - layout.feed.keys()
        return any(der.dispatchable for number in added for der in blocks[number].ders)

    @property
    def _small_cost(self) -> float:
        return 2 * self.objective.link.max(initial=0) + 1e-9

    def _near(self, here: Candidate, breach: Breach) -> set[int]:
        """The links of the feeder in which a limit is broken, or of all the area that breaks it."""
        layout = here.layout
        area = next(area for area, each in here.areas.items() if each.breach is breach)
        if area.former < 0 and breach.block in layout.feed:
            head = layout.path(breach.block)[-1]
            return {k for block, (k, _) in layout.feed.items() if layout.path(block)[-1] == head}
        return {*area.links, self.layouts.switches + area.former if area.former >= 0 else -1}

    def _least_strained(self) -> Candidate | None:
        allowed = (each for each in self.tried.values() if each.score < math.inf)
        return min(allowed, key=lambda each: (each.strain, each.score), default=None)

    def _enumerate(self) -> None:
        """Try every layout that could be better. Those not ruled out for certain give the bound."""
        best, self.is_exhausted = self.best.score if self.best else math.inf, False
        rivals = self._enumeration.cheaper_than(best, lambda: self._going)
        if rivals is None:
            return
        open_costs = []
        for floor, layout in self._ranked(rivals):
            if self.best and floor >= self.best.score:
                break
            found = self.assess(layout, self.best.score if self.best else math.inf)
            if not (found and any(a.breach and a.breach.certain for a in found.areas.values())):
                open_costs.append(floor)
        start, self.is_exhausted = self.layouts.grown(self.layouts.start), self._going
        is_whole = self._going and not self._refused and not (start and start.rings)
        if self.best and is_whole and self.objective.hours:
            own = self.switching_cost(self.best.layout)[0]
            own += sum(map(self.areas.least_cost, self.best.areas))
            self.bound = max(self.bound, min([own, *open_costs]))

    def _fall_back(self) -> None:
        held = sorted((c for c in self.tried.values() if not c.breach), key=lambda c: c.score)
        self.tried = {links: each for links, each in self.tried.items() if each.breach}
        self.best = None
        self._relieved.clear()
        for candidate in held:
            if self.assess(candidate.layout) and self.best:
                break
        self.assess(self.layouts.grown(self.layouts.start))


def _is_same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-12, abs_tol=1e-9)
