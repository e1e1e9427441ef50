"""From the phasors' regions to each limit's proved excess, and which bounds to sharpen next."""

import numpy as np

from feederproof.powerflow.circuit import BASE_KVA
from feederproof.validation.evaluator import TOLERANCE, WINDOWS, LimitEvaluator
from feederproof.validation.points import Readings
from feederproof.validation.proof.enclosure import Enclosure
from feederproof.validation.proof.lagrangian import BATCH
from feederproof.validation.proof.phasors import MonitoredPhasors
from feederproof.validation.proof.powers import EXTREMES
from feederproof.validation.proof.regions import PhasorRegions, Sense

_RESOLUTION = 2.5e-4  # of a rating; a voltage's is finer by its weight
_NOTICEABLE = 5e-3  # likewise: any bound that may be looser is sharpened, with the effort left
_HARDEST_OPEN = 8
_KW = ("kw_min", "kw_max")
UNLIMITED = -999  # the evaluator gives -1000 where there is no limit
_POWER_SENSES = {"kvar_max": Sense.UP, "kvar_min": Sense.DOWN} | {
    f"{window}_{side}": sense
    for window in WINDOWS
    for side, sense in (("max", Sense.RIGHT), ("min", Sense.LEFT))
}


class LimitBounds:
    """The evaluator itself turns the bounds into excesses, so a limit means what it does for a
    sample. `_goal` and `_scale` only steer the work: which bound a check rests on, and how much."""

    def __init__(
        self,
        evaluator: LimitEvaluator,
        phasors: MonitoredPhasors,
        enclosure: Enclosure,
        leeway: np.ndarray,
    ) -> None:
        self._evaluator, self._enclosure, self._leeway = evaluator, enclosure, leeway
        self._regions, self._part = PhasorRegions(phasors, enclosure), phasors.part
        self._formers, powers = phasors.formers, enclosure.model.powers
        self._corners = powers.der_extremes() * (evaluator.live & ~evaluator.forms)[:, None]
        self._points = powers.points(np.repeat(powers.centre[:, None], EXTREMES, axis=1))
        self._goal, self._scale = self._goals()
        self._kinds = [np.flatnonzero(evaluator.kind == k) for k in dict.fromkeys(evaluator.kind)]
        self._nearest: dict[int, np.ndarray] = {}

    def readings(self) -> Readings:
        """Columns that bound each reading, in every sense in which it is limited."""
        bound, part, evaluator = self._regions.bound, self._part, self._evaluator
        largest, smallest = bound[:, Sense.LARGEST], -bound[:, Sense.SMALLEST]
        volts = np.column_stack([smallest, *[largest] * (EXTREMES - 1)])[part["volts"]]
        unbalance = largest[part["negative"]] / np.maximum(smallest[part["positive"]], 1e-9)
        sizes = np.concatenate([largest[part["currents"]], largest[part["wires"]], unbalance])
        right, up, left, down = bound[part["formers"], Sense.RIGHT :].T
        box = np.column_stack([x + 1j * y for x in (-left, right) for y in (-down, up)])
        box = box[:, np.arange(EXTREMES) % 4]
        der_kva = self._corners.copy()
        der_kva[self._formers] = box * evaluator.kva[self._formers]
        unserved = np.broadcast_to(evaluator.unserved[:, None], self._points.load.shape)
        phasors = np.broadcast_to(sizes[:, None], (len(sizes), EXTREMES))
        right, _, left, _ = bound[part["grid"].start, Sense.RIGHT :] * BASE_KVA
        grid_kw = np.array([-left, *[right] * (EXTREMES - 1)])
        return Readings(volts, phasors, der_kva, unserved, np.full(EXTREMES, np.nan), grid_kw)

    def excess(self) -> np.ndarray:
        """The most by which each check may be exceeded, less its leeway."""
        return self._evaluator.excess(self.readings(), self._points).max(axis=1) - self._leeway

    def sharpen(self, effort: int, thorough: bool) -> None:
        """Cut at most `effort` times."""
        lagrangian = None
        while effort > 0 and len(goals := self._next(thorough)[: min(effort, BATCH)]):
            lagrangian = lagrangian or self._enclosure.lagrangian()
            found = self._regions.cut(goals, lagrangian)
            effort -= len(goals)
            self._nearest |= dict(zip(goals.tolist(), map(np.copy, found.parameters), strict=True))
            kept = set(self._goal[self._worst_checks()].tolist())
            self._nearest = {goal: v for goal, v in self._nearest.items() if goal in kept}

    def hardest(self) -> dict[int, np.ndarray]:
        """The parameters at which the most pressed limits were bounded, by check."""
        return {k: self._nearest[self._goal[k]] for k in self._worst_checks()}

    def _worst_checks(self) -> list[int]:
        """Of the checks that were cut: the furthest open, and the most pressed of each kind."""
        cut = np.isin(self._goal, list(self._nearest))
        excess = np.where(cut, self.excess(), -np.inf)
        order = np.argsort(-excess * self._evaluator.weight)[:_HARDEST_OPEN]
        found = order[excess[order] > TOLERANCE].tolist()
        kinds = [rows[cut[rows]] for rows in self._kinds if cut[rows].any()]
        for values in (excess, self._regions.bound.ravel()[self._goal]):
            found += [rows[values[rows].argmax()] for rows in kinds]
        return list(dict.fromkeys(map(int, found)))

    def _next(self, thorough: bool) -> np.ndarray:
        """The goals to cut, most urgent first."""
        excess, weight = self.excess(), self._evaluator.weight
        hope = np.where(self._goal >= 0, self._regions.hope.ravel()[self._goal] * self._scale, 0)
        still = np.flatnonzero(excess > TOLERANCE)
        closable = still[hope[still] >= excess[still] - TOLERANCE]
        lost = len(closable) < len(still)
        if lost and not thorough:
            return still[:0]
        # While the proof may succeed, the hardest limit decides; after that, close the easiest.
        queues = [closable[np.argsort((excess * weight)[closable] * (1 if lost else -1))]]
        bounds = self._regions.bound.ravel()[self._goal] * self._scale
        for kind in self._kinds if thorough else ():
            limited = kind[excess[kind] > UNLIMITED]
            for rows, values in ((limited, excess[limited]), (kind, bounds[kind])):
                # Only a bound above what the worst of its kind is sure to keep can matter.
                above = (values - (values - hope[rows]).max(initial=-np.inf)) * weight[rows]
                matter = np.flatnonzero(above > _RESOLUTION)
                queues.append(rows[matter[np.argsort(-above[matter])]])
        if thorough:  # a store's energy adds up what each period's bounds leave open
            queues.append(np.flatnonzero(np.isin(self._evaluator.kind, _KW) & (hope > 0)))
        if thorough and not any(map(len, queues)):
            doubt = self._regions.doubt.ravel()[self._goal] * self._scale * weight
            loose = np.flatnonzero((doubt > _NOTICEABLE) & (self._goal >= 0) & (excess > UNLIMITED))
            queues = [loose[np.argsort(-doubt[loose])]]
        queues = [queue[: 4 * BATCH] for queue in queues]
        turns = np.concatenate([np.arange(len(queue)) for queue in queues])
        goals = self._goal[np.concatenate(queues)[np.argsort(turns, kind="stable")]]
        return np.array(list(dict.fromkeys(goals.tolist())), dtype=int)

    def _goals(self) -> tuple[np.ndarray, np.ndarray]:
        evaluator, senses = self._evaluator, len(Sense)
        goal, scale = np.full(len(evaluator.checks), -1), np.ones(len(evaluator.checks))
        numbers = {name: senses * np.arange(at.start, at.stop) for name, at in self._part.items()}
        goal[evaluator.kind == "vmin"] = numbers["volts"] + Sense.SMALLEST
        goal[evaluator.kind == "vmax"] = numbers["volts"] + Sense.LARGEST
        sizes = np.concatenate([numbers[name] for name in ("currents", "wires", "negative")])
        goal[evaluator.plain :] = sizes + Sense.LARGEST
        ders = [evaluator.network.ders[k] for k in self._formers]
        formers = {der.name: (der, at) for der, at in zip(ders, numbers["formers"], strict=True)}
        for k in np.flatnonzero(np.isin(evaluator.kind, list(_POWER_SENSES))):
            if (check := evaluator.checks[k]).element in formers:
                der, at = formers[check.element]
                goal[k] = at + _POWER_SENSES[check.kind]
                scale[k] = 1 if "kvar" in check.kind else der.kva / max(der.rated_kw, 1e-9)
        return goal, scale
