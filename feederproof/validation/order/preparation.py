"""The least change of DER outputs, taps and capacitors that lets a move of an order hold.

This is sequential linear programming in whole steps. It only proposes: the judge has the last word.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from feederproof.network import Branch, Capacitor, Network, Transformer, with_tap
from feederproof.network.admittance import admittance, node_numbers
from feederproof.powerflow.circuit import BASE_VA
from feederproof.powerflow.monitored import likeness
from feederproof.study.plan.switching import PassingState
from feederproof.validation.evaluator import TOLERANCE
from feederproof.validation.order.judge import Loadings, StepJudge
from feederproof.validation.order.least_change import LeastChange

_ROUNDS = 6
_PASSES = 16  # in each of which some limits enter the program
_ROWS = 20
_MARGIN = 0.01  # weighted, that is sought on a limit which lacks it
_FORGONE = 0.95  # the most of that margin which may be given up
_MARGIN_PRICE = 0.08  # for all of it, against 1 for moving one DER by its whole kVA
_TAP_PRICE, _DEVICE_PRICE = 0.003, 0.04
_REWEIGHTINGS = 3
_SLIGHT_STEPS = 0.1
_SLIGHT = 0.03  # of a DER's kVA
_TOWARD_GOAL = 0.2  # of its price, for a step that the plan asks for anyway
_NUDGE = _NO_SLOPE = 1e-6
_PROGRESS = 0.7  # the share of the excess that a round may leave, and not be the last


class Prepared(NamedTuple):
    """The DERs that move, by their number, and the regulators and capacitors."""

    outputs: dict[int, complex]
    taps: dict[str, float]
    capacitors: dict[str, bool | None]

    def applied(self, state: PassingState) -> PassingState:
        """The state with these settings."""
        outputs = tuple(self.outputs.get(k, kva) for k, kva in enumerate(state.outputs))
        taps = frozenset((dict(state.taps) | self.taps).items())
        banks = frozenset((dict(state.capacitors) | self.capacitors).items())
        return replace(state, outputs=outputs, taps=taps, capacitors=banks)


class _Stepped(NamedTuple):
    """A regulator's `winding`, or a capacitor. It may go `reach` steps of `size` from `now`."""

    branch: Branch
    now: float
    size: float
    reach: tuple[float, float]
    winding: int = 0

    def slope(self, state: PassingState) -> np.ndarray:
        """What one step adds to its admittance."""
        if isinstance(self.branch, Capacitor):
            return np.sum(self.branch.steps_s, axis=0) * self.branch.enabled
        assert isinstance(self.branch, Transformer)
        taps = (dict(state.taps)[self.branch.name] + by for by in (_NUDGE, -_NUDGE))
        up, down = (admittance(with_tap(self.branch, self.winding, tap)) for tap in taps)
        return (up - down) * (self.size / 2 / _NUDGE)


def _stepped(network: Network, state: PassingState) -> Iterator[_Stepped]:
    sides = {each.transformer: each.winding for each in network.regulators}
    for name, tap in sorted(state.taps):
        unit = network.get(name, Transformer)
        w = unit.windings[sides[name]]
        if w.tap_steps > 0 and w.tap_step > 0:
            yield _Stepped(unit, tap, w.tap_step, w.steps_from(tap), sides[name])
    for name, on in sorted(state.capacitors):
        if on is not None:
            yield _Stepped(network.get(name, Capacitor), on, 1, (-on, 1 - on))


class Preparation:
    """The `ders`, the taps and the capacitors stand the same in all `states`, and may be moved.

    The variables are the changes: each DER's kW, then its kvar, as shares of its kVA; then steps.
    """

    def __init__(
        self,
        judge: StepJudge,
        states: Sequence[PassingState],
        ders: Sequence[int],
        goal: PassingState,
    ) -> None:
        self._judge, self._states = judge, states
        checker, last = judge.checker(states[-1]), states[-1]
        controls = checker.controls.only(ders)
        self._ders, self._kva = controls.followers, checker.evaluator.kva[controls.followers, 0]
        points = judge.points(checker, last, judge.trial_loadings(last))
        self._shares = controls.get(points)[:, 0]
        low, high = controls.bounds(points)
        self._units = list(_stepped(judge.case.network, last))
        reach = np.reshape([unit.reach for unit in self._units], (-1, 2)).T
        self._low = np.append(low.max(axis=1) - self._shares, reach[0])
        self._high = np.append(high.min(axis=1) - self._shares, reach[1])
        wanted = dict[str, Any](goal.taps | goal.capacitors)
        ahead = [((wanted.get(u.branch.name) or 0) - u.now) / u.size for u in self._units]
        self._ahead = np.append(np.zeros(len(self._shares)), ahead)
        self._loads = [dict[bytes, np.ndarray]() for _ in states]
        self._rows: list[tuple[np.ndarray, float, float]] = []  # slopes, upper side, margin sought

    def settings(self) -> Prepared | None:
        """None if no change was found that will do."""
        judge, x = self._judge, np.zeros(len(self._low))
        last = np.inf
        for number in range(_ROUNDS if len(x) else 0):
            found = self._prepared(x)
            states = [found.applied(state) for state in self._states]
            checks = (any(judge.refusal(s, thorough) for s in states) for thorough in (False, True))
            if not any(checks):
                return found
            tangents = [*starmap(self._tangent, enumerate(states))] if number < _ROUNDS - 1 else []
            worst = max((each.worst if each else np.inf for each in tangents), default=np.inf)
            if worst > max(_PROGRESS * last, _MARGIN) or worst == np.inf:
                return None
            step, last = self._solved(tangents, x), worst
            if step is None or np.allclose(step, x):
                return None
            x = step
        return None

    def _prepared(self, x: np.ndarray) -> Prepared:
        count = len(self._ders)
        real, reactive = (self._shares + x[: 2 * count]).reshape(2, -1)
        room = np.sqrt(np.maximum(1 - real**2, 0))
        kva = np.round((real + 1j * np.clip(reactive, -room, room)) * self._kva, 3)
        moved = abs(x[: 2 * count].reshape(2, -1)).sum(axis=0) * self._kva > 0.01
        outputs = dict(zip(self._ders[moved].tolist(), kva[moved].tolist(), strict=True))
        found = Prepared(outputs, {}, {})
        for unit, steps in zip(self._units, x[2 * count :].tolist(), strict=True):
            if steps and isinstance(unit.branch, Capacitor):
                found.capacitors[unit.branch.name] = not unit.now
            elif steps:
                found.taps[unit.branch.name] = round(unit.now + steps * unit.size, 10)
        return found

    def _tangent(self, number: int, state: PassingState) -> "_Tangent | None":
        judge, checker = self._judge, self._judge.checker(state)
        evaluator, circuit = checker.evaluator, checker.evaluator.circuit
        judge.work += len(judge.case.network.wiring)
        loadings = judge.trial_loadings(state)
        if loadings.der_kva is None:  # what was hard for earlier settings may be so again
            known = self._loads[number]
            known |= {column.tobytes(): column for column in loadings.load.T}
            loadings = Loadings(np.column_stack(list(known.values())))
        points = judge.operated(checker, state, loadings)
        readings = evaluator.read_ac(points)
        excess = evaluator.excess(readings, points) - judge.leeway(state)[:, None]
        if np.isnan(excess).any():
            return None
        at = points[[int((excess * evaluator.weight[:, None]).max(axis=0, initial=-1).argmax())]]
        by_ders = checker.controls.only(self._ders.tolist()).tangent(evaluator.read_ac, at)
        voltage = evaluator.ac.solve(at.load, at.der_kva, at.angle).voltage
        drawn = np.zeros((len(circuit), len(self._units)), dtype=complex)
        for k, unit in enumerate(self._units):
            nodes = np.array(node_numbers(unit.branch.terminals, circuit.index))
            amps = unit.slope(state) @ np.append(voltage[:, 0] * circuit.base_v, 0)[nodes]
            amps, nodes = amps[nodes >= 0], nodes[nodes >= 0]
            np.add.at(drawn[:, k], nodes, amps * circuit.base_v[nodes] / BASE_VA)
        across = evaluator.voltages.matrix
        shift = across @ evaluator.ac.shift(drawn, at.load, at.der_kva, voltage)
        volts = (np.exp(-1j * np.angle(across @ voltage)) * shift).real
        by_taps = np.zeros((len(excess), len(self._units)))
        by_taps[: 2 * len(volts)] = np.vstack([-volts, volts])
        plain = np.hstack([by_ders.plain_slope, by_taps[: evaluator.plain]])
        phasor = np.hstack([by_ders.phasor_slope, by_taps[evaluator.plain :]])
        if not (np.isfinite(plain).all() and np.isfinite(phasor).all()):
            return None
        return _Tangent(excess, readings.phasors, plain, phasor, evaluator.weight)

    def _solved(self, tangents: "Sequence[_Tangent | None]", now: np.ndarray) -> np.ndarray | None:
        x, self._rows, is_whole = now, [], False
        for number in range(_PASSES, 0, -1):
            new = [row for each in tangents if each for row in each.cuts(now, x)] + self._circles(x)
            self._rows += new
            if not new and (is_whole or not self._rows):
                break
            is_whole |= not new or number < _PASSES - 6  # until then, taps need not be whole
            if (found := self._optimum(now, is_whole)) is None:
                return None
            x = found
        return x

    def _circles(self, x: np.ndarray) -> list[tuple[np.ndarray, float, float]]:
        """A tangent to each DER's kVA circle that this point lies outside."""
        count, rows = len(self._ders), []
        shares = (self._shares + x[: 2 * count]).reshape(2, -1)
        for k in np.flatnonzero(np.hypot(*shares) > 1.001).tolist():
            slope = np.zeros(len(x))
            slope[[k, count + k]] = shares[:, k] / np.hypot(*shares[:, k])
            rows.append((slope, 1 - slope[: 2 * count] @ self._shares, 0.0))
        return rows

    def _optimum(self, now: np.ndarray, is_whole: bool) -> np.ndarray | None:
        """Over the variables, and the share of the margins forgone.

        It is the change from `now` that has a price, since the slopes hold only near there.
        """
        slopes, upper, sought = map(np.array, zip(*self._rows, strict=True))
        rows = np.column_stack([slopes, -sought])
        limits = rows * (abs(rows) > _NO_SLOPE), upper - sought - slopes @ now
        low, high = np.append(self._low - now, 0), np.append(self._high - now, _FORGONE)
        is_tap, total = np.arange(len(now)) >= 2 * len(self._ders), now
        for _ in range(_REWEIGHTINGS if is_whole else 1):
            prices = self._prices(now, total)
            if (found := LeastChange(low, high, prices, *limits).solved()) is None:
                return None
            total = now + found[:-1]
        if not is_whole:
            return total
        # What would hardly move is not worth a step, if the rest can do without it.
        is_slight = np.append(abs(total) < np.where(is_tap, _SLIGHT_STEPS, _SLIGHT), False)
        at_rest = np.clip(np.append(-now, 0), low, high)
        for held in (is_slight, is_slight & ~np.append(is_tap, False), is_slight & False):
            bounds = (np.where(held, at_rest, side) for side in (low, high))
            program = LeastChange(next(bounds), next(bounds), prices, *limits)
            if (found := program.rounded(np.flatnonzero(is_tap))) is not None:
                return now + found[:-1]
        return None

    def _prices(self, now: np.ndarray, total: np.ndarray) -> list[np.ndarray]:
        """For a rise, and for a fall. A device that has moved by `total` already is the cheaper to
        move on, so that few are touched."""
        is_tap = np.arange(len(now)) >= 2 * len(self._ders)
        price = np.where(is_tap, _TAP_PRICE + _DEVICE_PRICE / (1 + abs(total)), 1.0)
        ahead = self._ahead - now * is_tap
        both = (price * np.where(way * ahead > 0.5, _TOWARD_GOAL, 1) for way in (1, -1))
        return [np.append(each, _MARGIN_PRICE) for each in both]


class _Tangent:
    """One state's limits at some loadings, and their slopes by the variables."""

    def __init__(
        self,
        excess: np.ndarray,
        phasors: np.ndarray,
        plain: np.ndarray,
        phasor: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        # A limit is kept as far from breaking as it is, up to the margin. A broken one gets all.
        top = excess.max(axis=1) * weight
        self.worst = float(top.max(initial=0))
        sought = np.where(top > TOLERANCE, _MARGIN, np.minimum(-0.5 * top, _MARGIN).clip(0))
        reach = np.append(abs(plain).sum(axis=1), abs(phasor).sum(axis=1))
        rows = np.flatnonzero(np.isfinite(top) & ((reach > 1e-5) | (top > TOLERANCE)))
        lines, circles = rows[rows < len(plain)], rows[rows >= len(plain)] - len(plain)
        self._weight, self._sought, self._excess = weight[rows], sought[rows], excess[rows]
        self._plain, self._phasor, self._phasors = plain[lines], phasor[circles], phasors[circles]
        # Neighbouring buses move alike, and only the worst of them need enter at a time.
        self._likeness = likeness(np.vstack([self._plain, abs(self._phasor)]))
        self._entered = np.zeros(len(rows), dtype=bool)

    def cuts(self, now: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, float, float]]:
        """The rows that the variables, moved from `now` to `x`, would break most."""
        after = self._phasors + (self._phasor @ (x - now))[:, None]
        lines = np.broadcast_to(
            (self._plain @ (x - now))[:, None], (len(self._plain), after.shape[1])
        )
        excess = self._excess + np.vstack([lines, abs(after) - abs(self._phasors)])
        top = excess.max(axis=1) * self._weight
        over = np.where(self._entered, top - 1e-4, top + self._sought - TOLERANCE)
        found = []
        rows = np.flatnonzero(over > 0)
        rows = rows[np.argsort(-over[rows], kind="stable")]
        firsts = np.sort(np.unique(self._likeness[rows], return_index=True)[1])
        for row in rows[firsts[:_ROWS]].tolist():
            if (k := row - len(self._plain)) < 0:
                slope = self._plain[row]
            else:
                along = np.exp(-1j * np.angle(after[k, excess[row].argmax()]))
                slope = (along * self._phasor[k]).real
            self._entered[row], slope = True, slope * self._weight[row]
            found.append((slope, slope @ x - top[row], self._sought[row]))
        return found
