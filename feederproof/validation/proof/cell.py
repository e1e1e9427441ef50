"""The bounds over one set of powers, taken about its own centre."""

from dataclasses import dataclass, field

import numpy as np

from feederproof.validation.evaluator import TOLERANCE, LimitEvaluator
from feederproof.validation.points import Points, Readings
from feederproof.validation.proof.enclosure import Enclosure
from feederproof.validation.proof.errors import Unproved
from feederproof.validation.proof.limits import LimitBounds
from feederproof.validation.proof.linearisation import Linearisation
from feederproof.validation.proof.phasors import MonitoredPhasors
from feederproof.validation.proof.powers import PowerSet
from feederproof.validation.proof.swings import swings
from feederproof.validation.proof.wide import WideEnclosure

_GRID_KW = 1e4  # stands for a rating


@dataclass(frozen=True, eq=False)
class Cell:
    """The bounds over a part of the set, and what the power flow gave at its hardest points.

    `attained` has each of those checks' highest excess there, and `gap` is the most, weighted,
    by which a bound exceeds that. `escape` is how far any reading lay outside its bound.
    `feedback` is the enclosure's.
    """

    bounds: Readings
    excess: np.ndarray
    hardest: dict[int, Points] = field(default_factory=dict)
    attained: dict[int, float] = field(default_factory=dict)
    gap: float = 0.0
    escape: float = 0.0
    feedback: float = 0.0

    def is_too_loose(self, gap: float) -> bool:
        """Whether smaller parts might prove an open limit, or close a wider `gap` than this."""
        broken = max(self.attained.values(), default=0.0) > TOLERANCE
        still = bool(self.hardest) and not broken and (self.excess > TOLERANCE).any()
        return bool(still or self.gap > gap)


def bounded(
    evaluator: LimitEvaluator,
    powers: PowerSet,
    leeway: np.ndarray,
    effort: int,
    thorough: bool,
    *,
    wide: bool = False,
) -> Cell:
    """Enclose and sharpen, then solve the power flow where the bounds should be tightest.

    With `wide`, the enclosure is the slower one, for voltages that swing widely.
    """
    centre = powers.points(powers.centre[:, None])
    voltage = evaluator.ac.solve(centre.load, centre.der_kva, centre.angle).voltage[:, 0].copy()
    if not np.isfinite(voltage).all():
        raise Unproved("the power flow does not converge at the centre of the set")
    emf = evaluator.circuit.emf(centre.angle)[:, 0]
    phasors = MonitoredPhasors(evaluator, voltage, emf)
    model = Linearisation(evaluator.circuit, powers, voltage, emf, phasors.rows)
    enclosure: Enclosure
    if wide and len(model.legs):
        swing = swings(evaluator, model)
        model = Linearisation(evaluator.circuit, powers, voltage, emf, phasors.rows, swing[:, ::2])
        enclosure = WideEnclosure(model, phasors.rows, swing, effort)
    else:
        enclosure = Enclosure(model, phasors.rows, thorough)
    limits = LimitBounds(evaluator, phasors, enclosure, leeway)
    limits.sharpen(effort, thorough)
    bounds, excess, hardest = limits.readings(), limits.excess(), limits.hardest()
    if not hardest:
        return Cell(bounds, excess)
    points, rows = powers.points(np.column_stack(list(hardest.values()))), list(hardest)
    seen = evaluator.read_ac(points)
    attained = np.fmax.reduce(evaluator.excess(seen, points)[rows], axis=1) - leeway[rows]
    gap = np.fmax.reduce((excess[rows] - attained) * evaluator.weight[rows], initial=0.0)
    outside = escape(bounds, seen, evaluator.kva)
    at = {row: points[[k]] for k, row in enumerate(rows)}
    reached = dict(zip(rows, attained, strict=True))
    return Cell(bounds, excess, at, reached, gap, outside, enclosure.feedback)


def escape(
    bounds: Readings, readings: Readings, kva: np.ndarray, counted: np.ndarray | bool = True
) -> float:
    """The furthest that a reading lies outside the bounds: in pu, or as a share of a rating.

    `kva` is each DER's rating. Only the `counted` points that have a solution are looked at.
    """
    among = {"axis": 1, "where": counted & np.isfinite(readings.served_kw)}

    def above(ends: np.ndarray, values: np.ndarray) -> float:
        highest = np.fmax.reduce(values, initial=-np.inf, **among)
        return float((highest - ends.max(axis=1)).max(initial=-np.inf))

    pairs = [(bounds.volts, readings.volts)]
    pairs += [
        (part(bounds.der_kva) / kva, part(readings.der_kva) / kva) for part in (np.real, np.imag)
    ]
    if bounds.grid_kw is not None and readings.grid_kw is not None:
        pairs.append((bounds.grid_kw[None] / _GRID_KW, readings.grid_kw[None] / _GRID_KW))
    sides = [above(sign * ends, sign * values) for ends, values in pairs for sign in (1, -1)]
    return max(above(bounds.phasors, abs(readings.phasors)), *sides)
