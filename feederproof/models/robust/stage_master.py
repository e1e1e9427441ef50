"""The master problem of a staged recourse: for the worst scenario, or for their average."""

from collections.abc import Callable, Iterable

import numpy as np

from feederproof.models.robust.master import Master
from feederproof.models.robust.stages import Staged

# These masters are mostly settled at the root, where restarts and heuristics only add time.
_MIP_OPTIONS = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
}


class StageMaster(Master):
    """A master that starts with the `active` lazy rows."""

    def __init__(self, staged: Staged, active: np.ndarray) -> None:
        super().__init__(staged.problem)
        self.program.set(**_MIP_OPTIONS)
        self._staged = staged
        self._cost_rows: list[int] = []
        self.activate(np.flatnonzero(active))

    def add_scenario(self, u: np.ndarray) -> bool:
        """Add a point of the set, unless it is there already."""
        cost_row = self.program.rows + len(self.problem.rows) - 1
        if not super().add_scenario(u):
            return False
        self._cost_rows.append(cost_row)
        columns = self._copies[-1].columns
        self.program.set_bounds(columns, self.problem.y_lower, self._staged.y_upper(u))
        return True

    def weights(self) -> np.ndarray:
        """How much the last linear solution rests on each scenario: for cost, or for a limit."""
        duals = self.program.duals
        share = abs(duals[self._cost_rows])
        own = np.add.outer(self._cost_rows, np.arange(1 - len(self.problem.rows), 1))
        binds = (abs(duals[own]) > 1e-7).any(axis=1)
        return share / max(share.sum(), 1e-12) + 0.01 * binds

    def average(self) -> None:
        """Count the mean of the scenarios' costs in place of the highest."""
        self.program.set_row_bounds(self._cost_rows, -np.inf, np.inf)
        self.program.set_costs(self._staged.epigraph, 0.0)
        for copy in self._copies:
            self.program.set_costs(copy.columns, self.problem.recourse_cost / len(self._copies))


def least_average(
    staged: Staged, scenarios: Iterable[np.ndarray], gap: float, time_left: Callable[[], float]
) -> np.ndarray | None:
    """The x with the least mean cost, to within the gap; None if that was not reached."""
    master = StageMaster(staged, np.zeros(len(staged.problem.lazy), dtype=bool))
    for u in scenarios:
        master.add_scenario(u)
    master.average()
    solved = master.complete(np.full(len(staged.problem.cost), np.nan), time_left, gap)
    return master.x if solved and time_left() > 0 else None
