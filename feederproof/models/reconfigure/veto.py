"""Let AC itself pass over plans, where repair's margins would rule out all of them.

LinDist3Flow's currents do not follow the voltage. So the margin that rules out one plan, for a sag
under an element that is at its rating, rules out every plan.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from feederproof.models.reconfigure.ledger import Finding
from feederproof.models.reconfigure.meters import meter
from feederproof.study.case import Case
from feederproof.study.plan import Plan

_TOLERANCE = 1e-6


@dataclass
class Veto:
    """Refuses the plans that have `failed`, and those that break a limit of `case` at a few hard
    loadings. After `patience` refusals a search should settle for the best that it has."""

    case: Case
    plan_of: Callable[[Finding], Plan]
    failed: list[Plan]
    patience: int

    def __call__(self, found: Finding) -> bool:
        plan, points = self.plan_of(found), np.vstack([_phase_corners(self.case), found.point])
        holds = plan not in self.failed
        holds = holds and bool(np.max(meter(self.case, plan, points).excess) <= _TOLERANCE)
        self.patience -= not holds
        return not holds


def _phase_corners(case: Case) -> np.ndarray:
    """The vertices at which each phase's loads are all high or all low."""
    loads, buses = case.network.loads, case.network.buses
    phasors = [buses[d.terminal.bus].phasors.get(d.terminal.nodes[0], 1) for d in loads]
    phase = np.floor(np.angle(phasors) * 3 / np.pi + 0.25).astype(int) % 3
    signs = np.array(list(product((1, -1), repeat=3)))
    return case.uncertainty.worst(signs[:, phase] * [abs(complex(d.kw, d.kvar)) for d in loads])
