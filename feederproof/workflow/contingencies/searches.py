"""The AC searches that restore load after a fault."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from feederproof.models.components.topology import kept_dark
from feederproof.models.formulations.lindist3flow.grid import candidate_formers
from feederproof.models.problems.partition.model import objective
from feederproof.models.search.flows import AcNetwork
from feederproof.models.search.local import AcSearch
from feederproof.models.search.objective import Objective
from feederproof.network import Der
from feederproof.study.case import Case
from feederproof.study.decisions import with_decisions
from feederproof.study.faults import Fault
from feederproof.study.plan.formers import Formers
from feederproof.study.plan.switching import remote_switches

_CREW = 1e-3  # what a crew adds to an action's cost: enough to settle a tie, and no more


class FaultSearches:
    """Most faults need only a tie for each dark part, and share one assembled network."""

    def __init__(self, case: Case) -> None:
        self._case = case

    def by_ties(self, fault: Fault) -> AcSearch | None:
        """A finished search, if closing ties alone meets the bound: all load, in fewest actions."""
        network, costs = self._shared
        graph, before = network.case.graph, self._case.graph
        around = {k for k, link in enumerate(graph.links) if link.name in fault.out}
        names = {switch.name for k in around for switch in graph.links[k].switches}
        if not fault.out - {der.name for der in network.formers} <= names:
            return None  # it takes a source, or a switch that is held for a substation's loop
        start = [k for k, link in enumerate(graph.links) if link.closed and k not in around]
        barred = {graph.block_of[next(iter(before.blocks[k].buses))] for k in fault.section}
        search = AcSearch(network, costs, start, barred.union(kept_dark(network.case)))
        search.allows = lambda layout: around.isdisjoint(layout.links)
        search.assess(search.layouts.grown(start))
        last = None
        while (here := search.best) and here is not last and not is_optimal(search, 0.0):
            last = here
            larger = [each for each in search.layouts.pickups(here.layout) if search.allows(each)]
            shed = [search.shed_cost(each) for each in larger]
            for layout, cost in zip(larger, shed, strict=True):
                if cost == min(shed):
                    search.assess(layout)
        return search if is_optimal(search, 0.0) else None

    def full(self, faulted: Case) -> AcSearch:
        """A search with transfers, sheds and islands, on the network as the fault leaves it."""
        case = with_decisions(faulted)
        network = AcNetwork(case, candidate_formers(case, self._formers))
        return AcSearch(network, _costs(case), None, kept_dark(case))

    @cached_property
    def _shared(self) -> tuple[AcNetwork, Objective]:
        case = with_decisions(self._case, every_switch=True)
        return AcNetwork(case, candidate_formers(case, self._formers)), _costs(case)

    @cached_property
    def _formers(self) -> tuple[Der, ...]:
        return Formers(self._case).possible


def is_optimal(search: AcSearch, gap: float) -> bool:
    """Whether the best layout is within this share of the AC bound, the premium for crews aside."""
    if (best := search.best) is None:
        return False
    premium = _CREW * search.objective.link[list(search.layouts.operated(best.layout))].sum()
    return bool(best.cost - premium - search.bound <= gap * best.cost + 1e-6)


def _costs(case: Case) -> Objective:
    costs, remote = objective(case), remote_switches(case)
    manual = np.array([link.name not in remote for link in case.graph.links], dtype=float)
    return replace(costs, link=costs.link * (1 + _CREW * manual))
