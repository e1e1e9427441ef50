"""What a layout costs."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost of leaving each block `dark`, of having it `live`, and of operating each `link`.

    Generation is paid for `hours` at the heaviest load, and the worst loss at `loss_per_kw`. An
    action must also gain `least_gain` to be worth taking, which is no part of the cost reported.
    With `spanning`, a layout must be a tree that feeds every block which costs anything dark.
    """

    dark: np.ndarray
    live: np.ndarray
    link: np.ndarray
    hours: float = 0.0
    loss_per_kw: float = 0.0
    least_gain: float = 1e-6
    spanning: bool = False

    @property
    def least_action(self) -> float:
        """What the cheapest action costs."""
        return float(min(self.link, default=0.0))
