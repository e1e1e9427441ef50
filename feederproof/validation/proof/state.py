"""Prove that one network state keeps its limits in full AC, at every loading of a set."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from feederproof.study.limits import Check
from feederproof.study.period_set import Hull
from feederproof.study.uncertainty import BudgetSet, ProductSet
from feederproof.validation.checker import NO_SOLUTION
from feederproof.validation.evaluator import TOLERANCE, LimitEvaluator
from feederproof.validation.points import Points, Readings
from feederproof.validation.proof.cell import Cell, bounded
from feederproof.validation.proof.errors import Unproved, Unsolved
from feederproof.validation.proof.powers import EXTREMES, PowerSet
from feederproof.validation.proof.splitting import grid_halves, halves

QUICK_EFFORT = 200
LOOSE = 0.01  # of a rating, or 0.002 pu
WITHDRAWN = "so they are withdrawn. This is a fault of feederproof; please report it"
_WAIVED = 1e4  # stands for an infinite leeway
_MOST_CELLS, _MOST_GRID_CELLS = 16, 4
_FEEDBACK = 0.015  # of a leg's voltage; with less, the remainders are not why a bound is loose
_LEAST_SHARE = 64  # of the effort, for one cell


@dataclass(frozen=True, eq=False)
class StateProof:
    """What is proved for every loading. With no enclosure, `bounds` and `excess` are None.

    `reason` says why the limits are not proved, and is empty if they are. Each reading lies between
    the columns of `bounds`, and `excess` bounds each of the evaluator's checks from above.
    `hardest` has the operating points that came nearest to some bounds: they make good hard points.
    If the power flow fails somewhere in the set, it has that point.
    `policy` has the `point` and `der_slopes` of a dispatch that was chosen for the proof alone.
    """

    reason: str
    bounds: Readings | None = None
    excess: np.ndarray | None = None
    hardest: dict[Check, Points] = field(default_factory=dict)
    policy: tuple[Points, np.ndarray] | None = None

    @property
    def proved(self) -> bool:
        """Whether every loading has a power flow within every limit."""
        return not self.reason


def prove_state(
    evaluator: LimitEvaluator,
    point: Points,
    uncertainty: BudgetSet | ProductSet | None = None,
    der_slopes: np.ndarray | None = None,
    **options: Any,
) -> StateProof:
    """`prove_hull` for one affine image of `uncertainty`, which is the case's unless given.

    The set's values are the loads' multipliers, then any others. `point` has the DERs' injections
    at the nominal values. `der_slopes`, DERs by values, is the change of each in kVA for a unit of
    each value. Without it the set-points are held.
    """
    values = uncertainty or evaluator.case.uncertainty
    hull = Hull.of(values, len(point.load), point.der_kva[:, 0], der_slopes)
    return prove_hull(evaluator, point, hull, **options)


def prove_hull(
    evaluator: LimitEvaluator,
    point: Points,
    hull: Hull,
    *,
    effort: int = QUICK_EFFORT,
    thorough: bool = False,
    leeway: np.ndarray | None = None,
    loose: float = LOOSE,
) -> StateProof:
    """Prove the evaluator's limits at every operating point of the hull, with `point`'s windows.

    At most `effort` bounds are sharpened, each at about the cost of five samples. That ends once
    the answer is known; with `thorough`, only when the proved ranges and margins are tight too.
    A set that a few zones dominate is also split where a limit stays open, or with `thorough` where
    a bound is `loose`. If that leaves no bounds, or loose ones, the enclosure for wide swings is
    tried. `leeway` allows each check that much excess, and is taken off the result's.
    """
    whole = PowerSet(hull, point)
    leeway = np.zeros(len(evaluator.checks)) if leeway is None else np.minimum(leeway, _WAIVED)
    if not evaluator.circuit.sources:
        dark = point[[0] * EXTREMES]
        readings = evaluator.read_ac(dark)
        return _joined(evaluator, [Cell(readings, evaluator.excess(readings, dark)[:, 0] - leeway)])
    gap = loose if thorough else np.inf
    cells, cause = _in_parts(evaluator, whole, point, leeway, effort, thorough, gap)
    worth = (cell for cell in cells if cell.gap > max(loose, LOOSE) and cell.feedback > _FEEDBACK)
    swings = (cell.is_too_loose(gap) for cell in worth)
    if effort and (not cells or any(swings)):
        try:
            wide = bounded(evaluator, whole, leeway, effort, thorough, wide=True)
        except Unsolved as error:
            if not cells:
                return StateProof(str(error), hardest={NO_SOLUTION: error.point})
        except Unproved as error:
            cause = str(error)
        else:
            cells = min(cells, [wide], key=_rank)
    if not cells:
        return StateProof(f"no enclosure of the power flow was found: {cause}")
    if (outside := max(cell.escape for cell in cells)) > TOLERANCE:
        return contradicted("a power flow", outside)
    return _joined(evaluator, cells)


def _in_parts(
    evaluator: LimitEvaluator,
    whole: PowerSet,
    point: Points,
    leeway: np.ndarray,
    effort: int,
    thorough: bool,
    gap: float,
) -> tuple[list[Cell], str]:
    """Cells that cover the set; or none, and why; or only one that a power flow contradicts."""
    unit_kva = np.append(abs(evaluator.circuit.load_kva), np.ones(2 * len(point.der_kva)))
    waiting, cells, count = deque([(whole, effort)]), list[Cell](), 1
    while waiting:
        powers, share = waiting.popleft()
        cell, cause = None, ""
        try:
            cell = bounded(evaluator, powers, leeway, share, thorough)
        except Unproved as error:
            cause = str(error)
        if cell and cell.escape > TOLERANCE:
            return [cell], ""
        wanted = effort and count < _MOST_CELLS and (cell is None or cell.is_too_loose(gap))
        parts = []
        if wanted and count < _MOST_GRID_CELLS:
            parts = [PowerSet(half, point) for half in grid_halves(powers.hull, unit_kva)]
        if wanted and not parts:
            parts = [powers.over(half) for half in halves(powers, unit_kva)]
        if parts:
            waiting.extend((part, max(share // 2, _LEAST_SHARE)) for part in parts)
            count += 1
        elif cell is None:
            return [], cause
        else:
            cells.append(cell)
    return cells, ""


def _rank(cells: list[Cell]) -> tuple[bool, bool, float]:
    """A contradiction is never passed over. Then comes a proof, then the narrower gap."""
    is_sound = all(cell.escape <= TOLERANCE for cell in cells)
    is_proved = bool(cells) and all((cell.excess <= TOLERANCE).all() for cell in cells)
    return is_sound, not is_proved, max((cell.gap for cell in cells), default=np.inf)


def contradicted(witness: str, by: float) -> StateProof:
    """No claim, since a solution was found outside the bounds."""
    return StateProof(f"{witness} lies {by:.1e} outside the proved bounds, {WITHDRAWN}")


def judged(
    evaluator: LimitEvaluator, bounds: Readings, excess: np.ndarray, hardest: dict[Check, Points]
) -> StateProof:
    """The proof that these bounds make."""
    still, reason = np.flatnonzero(~(excess <= TOLERANCE)), ""
    if len(still):
        worst = still[(excess * evaluator.weight)[still].argmax()]
        count = len({evaluator.checks[k] for k in still.tolist()})
        reason = (
            f"{count:,} limits stay open; most of all" if count > 1 else "one limit stays open,"
        )
        reason += f" {evaluator.checks[worst]}, by {excess[worst]:.2g}"
    return StateProof(reason, bounds, excess, hardest)


def side_by_side(parts: Sequence[Readings]) -> Readings:
    """Bounds that hold wherever one of these does."""
    volts, phasors, der_kva, unserved = (
        np.hstack([getattr(part, name) for part in parts]) if len(parts) > 1 else values
        for name in ("volts", "phasors", "der_kva", "unserved")
        for values in [getattr(parts[0], name)]
    )
    grid_kw = np.concatenate([part.grid_kw for part in parts if part.grid_kw is not None])
    unknown = np.full(volts.shape[1], np.nan)
    return Readings(volts, abs(phasors), der_kva, unserved, unknown, grid_kw)


def _joined(evaluator: LimitEvaluator, cells: list[Cell]) -> StateProof:
    excess = np.max([cell.excess for cell in cells], axis=0)
    hardest = {
        evaluator.checks[k]: point
        for cell in cells
        for k, point in cell.hardest.items()
        if cell.excess[k] == excess[k]
    }
    return judged(evaluator, side_by_side([cell.bounds for cell in cells]), excess, hardest)
