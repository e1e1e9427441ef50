"""Pick the network model that suits a feeder, and search in it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from feederproof.models.components.spanning_trees import RadialTopologies
from feederproof.models.formulations.branchflow.view import Unbalanced, one_line
from feederproof.models.formulations.lindist3flow.grid import LinearGrid
from feederproof.models.formulations.lindist3flow.lumping import coarsened
from feederproof.models.problems.reconfigure.balanced.search import BalancedSearch
from feederproof.models.problems.reconfigure.tree_search import (
    TreeFinding,
    TreeSearch,
    TreeSearchState,
)
from feederproof.models.problems.reconfigure.unbalanced.losses import Losses
from feederproof.models.problems.reconfigure.unbalanced.search import UnbalancedSearch
from feederproof.network import Note
from feederproof.study.case import Case
from feederproof.study.limits import Margins
from feederproof.study.load_models import is_constant_power
from feederproof.study.names import Names
from feederproof.study.plan import Plan
from feederproof.study.plan.operate import completed
from feederproof.study.schema import fault, file_of
from feederproof.study.solution import Request

_MOST_BUSES = 2500  # the branch-flow proof holds dense matrices of this order


class LossFormulation:
    """What no margin and no load set changes. `exact` says that the model is branch flow.

    Unless it `is_whole`, it holds only a part of the load set, and so proves nothing robust.
    """

    def __init__(self, case: Case) -> None:
        study, self._case = case.study, case
        self.topologies = RadialTopologies(case, change_costs(case))
        wanted = study.reconfigure.model
        self._obstacle = "the study asks for it" if wanted == "lindist3flow" else _obstacle(case)
        self.exact = not self._obstacle
        self.is_whole = self.exact or coarsened(case) is case
        self._linear: tuple[LinearGrid, Losses] | None = None
        self.name = "branch flow" if self.exact else "LinDist3Flow with losses"
        for key, value in (("reconfigure.model", wanted), ("solver.method", study.solver.method)):
            if value in ("branch-flow", "ccg") and not self.exact:
                text = f'"{value}" needs the branch-flow model, which is not used, since'
                raise fault(study, key, f'{text} {self._obstacle}. Use "auto".')

    @property
    def note(self) -> Note:
        """Which model is used, and why."""
        why = self._obstacle or "the feeder is balanced and its loads have constant power"
        return Note("default", f"The network model is {self.name}, since {why}")

    def prepare(self, case: Case, request: Request) -> TreeSearch:
        """The search for a variant of the case, not yet run. Out of time, it raises `Undecided`."""
        case = case if self.exact else coarsened(case)
        state = TreeSearchState(request, case.study.solver.gap, extremes(case))
        if self.exact:
            return BalancedSearch(case, one_line(as_stated(case)), self.topologies, state)
        if self._linear is None:
            grid = LinearGrid(case, losses=True, lumped=True, time_left=request.clock.left)
            self._linear = grid, Losses(case, grid, self.topologies)
        return UnbalancedSearch(case, *self._linear, self.topologies, state)

    def search(self, case: Case, request: Request, starts: list[np.ndarray]) -> TreeSearch:
        """Search a variant of the case, from AC's plan, today's tree and some others."""
        search, held = self.prepare(case, request), request.incumbent and request.incumbent.plan
        if held:
            starts = [self.tree_of(held), *starts]
            if not search.examine(starts[0]).holds:
                search.state.record(replace(search.price(starts[0], held), holds=True, proof=""))
        search.run([*starts, self.topologies.first_tree])
        search.state.finish()
        return search

    def tree_of(self, plan: Plan) -> np.ndarray:
        """Which links conduct under a plan."""
        closed, live = set(plan.closed), self.topologies.live
        links = self._case.graph.links
        return np.array([k.name in closed and live[list(k.ends)].all() for k in links], dtype=bool)

    def plan(self, found: TreeFinding) -> Plan:
        """The plan that puts a finding into effect."""
        states = self.topologies.states(found.tree)
        plan = Plan(
            open=tuple(name for name, closed in states.items() if not closed),
            closed=tuple(name for name, closed in states.items() if closed),
            taps=found.taps,
            capacitors=found.capacitors,
        )
        return completed(self._case, plan)


def extremes(case: Case) -> list[np.ndarray]:
    """The vertices of the set with the most load, and with the least."""
    size = np.array([abs(complex(d.kw, d.kvar)) * np.sign(d.kw) for d in case.network.loads])
    return list(case.uncertainty.worst(np.array([size, -size])))


def as_stated(case: Case) -> Case:
    """The case without the margins that only make up for LinDist3Flow's error as built."""
    return case.tightened(
        Margins({check: -by for check, by in case.margins.linearisation_bias.items()})
    )


def _obstacle(case: Case) -> str:
    """Why the branch-flow model would not be exact; empty if it would."""
    try:
        view = one_line(case)
    except Unbalanced as reason:
        return str(reason)
    impedances = zip((*view.branches, *view.sources), np.append(view.z, view.source_z), strict=True)
    reasons = [
        *(f"{d.name} depends on voltage" for d in case.network.loads if not is_constant_power(d)),
        *(f"{regulator.transformer} has taps to set" for regulator in case.regulators),
        *(f"{name} is switched" for name in sorted(case.capacitors)),
        *(f"{n} has a negative impedance" for n, z in impedances if min(z.real, z.imag) < -1e-9),
    ]
    if len(view.buses) > _MOST_BUSES:
        reasons.append(f"the feeder has over {_MOST_BUSES} buses")
    return reasons[0] if reasons else ""


def change_costs(case: Case) -> np.ndarray:
    """What it costs to operate each link."""
    settings, switches = case.study.reconfigure, case.network.switches
    names = Names(file_of(case.study) or "study")

    def by_name(key: str, given: float | Mapping[str, float]) -> dict[str, float]:
        if not isinstance(given, Mapping):
            return {switch.name: given for switch in switches}
        return {
            switch.name: cost
            for name, cost in given.items()
            for switch in names.match(f'reconfigure.{key}."{name}"', name, switches, "switches")
        }

    costs = by_name("close_cost", settings.close_cost), by_name("open_cost", settings.open_cost)
    names.check()
    links = case.graph.links
    return np.array([sum(costs[k.closed].get(s.name, 0.0) for s in k.switches) for k in links])
