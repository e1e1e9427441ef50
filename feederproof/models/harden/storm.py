"""All that a hardening study learns as it is solved, kept for later budgets and figures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from feederproof.models.harden.assets import vulnerable_assets
from feederproof.models.harden.attack import Attacker
from feederproof.models.harden.damage import Damage
from feederproof.models.harden.model import build_harden, build_protection
from feederproof.models.harden.outlook import build_outlook
from feederproof.models.robust import Options
from feederproof.models.robust.covering import solve_covering
from feederproof.models.robust.interdiction import Defence, Interdiction
from feederproof.models.robust.parametric import Cut, solve_by_copies
from feederproof.study.case import Case

METHODS: dict[str, Cut | None] = {
    "auto": None,
    "ccg": "basic",
    "parametric": "parametric",
    "parametric-importance": "importance",
}


class Storm:
    """The game between the planner and the failures. `extend` adds the user's constraints."""

    def __init__(self, case: Case, extend: Callable[[Any], None] | None = None) -> None:
        settings, self._extend = case.study.harden, extend
        self.assets, self.outlook = vulnerable_assets(case), build_outlook(case)
        self.damage = Damage(case, self.assets, self.outlook)
        limits = settings.line_failures, settings.der_failures
        oracle = partial(Attacker(self.damage).attack, limits)
        self.game = Interdiction(
            self.assets.cost, self.assets.group, limits, oracle, self.importance
        )

    def defend(
        self, budget: float, options: Options, method: str = "auto", start: Defence | None = None
    ) -> Defence:
        """The best plan within a budget. `start` is a plan that the budget covers."""
        cut = METHODS[method] if self.assets.names else None
        if cut is None and not self._extend:
            return solve_covering(self.game, budget, options, None, start)
        problem = (
            build_harden(self.damage, budget) if cut else build_protection(self.assets, budget)
        )
        if self._extend:
            self._extend(problem.model)
        if cut:
            return solve_by_copies(problem.compile(), self.game, budget, options, cut)
        return solve_covering(self.game, budget, options, problem.compile(), start)

    def importance(self, time_left: Callable[[], float]) -> np.ndarray:
        """The load shed when each asset fails alone; NaN for those that there was no time for."""
        count = len(self.assets.names)
        return np.array(
            [self.damage.shed([k]) if time_left() > 0 else np.nan for k in range(count)]
        )

    def fraction(self, shed: float) -> float:
        """Shed load as a share of all, both weighted by priority."""
        return round(shed / self.damage.total, 9) if self.damage.total else 0.0
