"""One step of tuning, as a cone program on the slopes of the AC power flow.

    min   violation >> a little safety >> generation cost >> moves of DERs and taps >> room >> loss
    s.t.  weight * (reading + slope @ step - limit) <= violation - safety - room    for each limit

Each aim has a far lower price than the one before. A limit enters once a step would break it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import clarabel
import numpy as np
from scipy import sparse

from feederproof.models.search.flows import AreaFlow, Settings
from feederproof.models.search.rounding import LinearProgram, whole_values
from feederproof.powerflow.monitored import likeness

SAFETY = 2e-3  # weighted margin that is worth generating for: the scenarios are not all there are
ROOM = 2e-2  # and that is kept where it is free, for the proof in AC
_VIOLATION, _SAFETY, _GENERATION, _SUN, _MOVE, _PULL, _ROOM, _LOSS = (
    1e6, 2e4, 1e3, 20.0, 5.0, 10.0, 3.0, 0.3
)  # fmt: skip
_LEAVING = 1e3  # to move a DER by its whole kVA. Unlike a tap, it cannot be set before a pickup.
_UNMOVED = 0.015  # of its kVA: less is mostly the solver's own error
HOPELESS = 2e-3  # weighted excess that the best step still leaves
_REACH_PU = 0.08  # of a former's voltage, in one step
_REACH_TAPS = 10
_ROWS = 12  # limits that enter at a time
_PASSES = 10
_ROUNDINGS = 3
_NO_EXCESS = 1e-5
_CALL_NODES = 6000  # what a solve counts toward the search's work
_SETTINGS = clarabel.DefaultSettings()
_SETTINGS.verbose = False


@dataclass(frozen=True, eq=False)
class Slopes:
    """`phasors` by each follower's kW and kvar as shares of its kVA, the former's voltage if it
    `has_voltage`, and the steps of the `adjustable` branches. `loss` is as `Tuner._loss` gives."""

    phasors: np.ndarray
    has_voltage: bool
    adjustable: np.ndarray
    loss: tuple[np.ndarray, np.ndarray] | None

    @cached_property
    def likeness(self) -> np.ndarray:
        """A number for each limit, which those share that move much alike."""
        return likeness(abs(self.phasors))


@dataclass(frozen=True, eq=False)
class Rest:
    """Settings that cost no step, and each limit's weighted `margin` there.

    A limit that holds at rest is asked for no more margin than it has.
    """

    settings: Settings
    margin: np.ndarray


@dataclass(frozen=True, eq=False)
class TuningStep:
    """New settings, the weighted `excess` that they should leave, and the largest change."""

    settings: Settings
    excess: float
    size: float


class StepProgram:
    """The variables are changes: the outputs in each scenario (or once, if `held`), the voltage,
    and the steps. Then come each step's distance from today's, each output's from its `rest`, the
    centre of the former's ramp, the violation, and two slacks for each limit that has entered."""

    def __init__(
        self,
        area: AreaFlow,
        slopes: Slopes,
        now: Settings,
        running: np.ndarray,
        held: bool,
        rest: Rest | None,
    ) -> None:
        self._area, self._slopes, self._now, self._rest = area, slopes, now, rest
        self._ders = [area.network.case.network.ders[k] for k in area.followers]
        self._kva = np.array([der.kva for der in self._ders])
        count, scenarios = len(self._ders), now.der_kva.shape[1]
        copies, moves = 1 if held else scenarios, len(slopes.adjustable)
        self._outputs = np.arange(2 * count * copies).reshape(copies, 2 * count)
        shared = self._outputs.size + np.arange(slopes.has_voltage + moves)
        self._steps = shared[slopes.has_voltage :]
        self._controls = [np.append(self._outputs[k % copies], shared) for k in range(scenarios)]
        runs = running[area.followers]
        self._acts = np.vstack([runs, runs, np.ones((len(shared), scenarios))])  # on each scenario
        self._width = self._outputs.size + len(shared) + moves + 2 * count * bool(rest) + 2
        share = (now.der_kva[area.followers, :copies] / self._kva[:, None]).T
        self._shares = np.hstack([share.real, share.imag])
        self._rows: list[tuple[np.ndarray, np.ndarray, float]] = []  # columns, factors, upper side
        self._limits: list[tuple[np.ndarray, np.ndarray, float, float]] = []  # and margin wanted
        self._wanted = np.full(len(area.weight), SAFETY + ROOM)  # of margin, by limit
        self._low, self._high = np.full(self._width, -math.inf), np.full(self._width, math.inf)
        self._cost, self._curvature = np.zeros(self._width), np.full(self._width, 1e-4)
        self._low[-1], self._cost[-1] = 0, _VIOLATION
        self._add_outputs()
        self._add_settings()
        if rest:
            self._add_rest(rest)

    def solve(self, phasors: np.ndarray) -> TuningStep | None:
        """The best step from where these phasors were read; None if the solver finds none."""
        self._add_former(phasors)
        x = self._entering(phasors, np.zeros(self._width))
        if x is None or x[-1] > HOPELESS or not len(self._steps):
            return None if x is None else self._step(x)  # whole steps could do no better
        free, best = (self._low.copy(), self._high.copy()), None
        for _ in range(_ROUNDINGS):
            known, whole = len(self._limits), self._rounded()
            whole = None if whole is None else self._entering(phasors, whole)
            if whole is not None and (best is None or whole[-1] < best.excess):
                best = self._step(whole)
            if whole is None or whole[-1] < _NO_EXCESS or len(self._limits) == known:
                break
            # Rounding broke limits that had not entered. Round again, now that they have.
            self._low, self._high = (side.copy() for side in free)
            if self._optimum() is None:
                break
        return best

    def _rounded(self) -> np.ndarray | None:
        """Fix each step at a whole value. Banks, being coarse, go first."""
        for k, value in whole_values(*self._tangent(), self._steps[::-1].tolist()).items():
            self._low[k] = self._high[k] = value
        self._area.network.work += 3 * _CALL_NODES
        return self._optimum()

    def _entering(self, phasors: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        area, entered = self._area, np.zeros(phasors.shape, dtype=bool)
        found: np.ndarray | None = x
        for number in range(_PASSES):
            assert found is not None
            moves = np.transpose([found[c] for c in self._controls]) * self._acts
            after = phasors + self._slopes.phasors @ moves
            over = area.excess(after) - found[-1] * bool(number)
            # A current turns as it changes, so one that has entered may need another tangent.
            over = np.where(
                entered, np.where(over > 1e-4, over, -1), over + self._wanted[:, None] - SAFETY
            )
            over, least = over.ravel(), ROOM * bool(number and (number > 2 or found[-1] > 1e-4))
            new = np.flatnonzero(over > least)
            new = new[np.argsort(-over[new], kind="stable")]
            # Neighbouring buses move alike, and only the worst of them need enter at a time.
            rows, scenarios = np.unravel_index(new, phasors.shape)
            kinds = self._slopes.likeness[rows] * phasors.shape[1] + scenarios
            new = new[np.sort(np.unique(kinds, return_index=True)[1])[:_ROWS]]
            if number and not len(new):
                break
            for row, scenario in zip(*np.unravel_index(new, phasors.shape), strict=True):
                entered[row, scenario] = True
                self._add_limit(row, scenario, phasors[row, scenario], after[row, scenario])
            if (found := self._optimum()) is None:
                break
        return found

    def _add_limit(self, row: int, scenario: int, now: complex, after: complex) -> None:
        area = self._area
        along = 1.0 if row >= area.signed else np.exp(-1j * np.angle(after))
        size, slope = (along * after).real, (along * self._slopes.phasors[row]).real
        slope = slope * self._acts[:, scenario]
        over = size - area.high[row] > area.low[row] - size
        weight, limit = (
            area.weight[row] * (1 if over else -1),
            (area.low, area.high)[int(over)][row],
        )
        if row == area.signed and not over and self._ders:
            # A former is kept above its least kW by the followers, not by burning power in lines.
            slope = np.where(np.arange(len(slope)) < len(self._ders), slope, 0.0)
        if math.isfinite(limit):
            upper = weight * (limit - (along * now).real)
            self._limits.append(
                (self._controls[scenario], weight * slope, upper, self._wanted[row])
            )

    def _add_outputs(self) -> None:
        """Ranges, ramps about the nominal output, and what each DER would rather give."""
        area, count, copies = self._area, len(self._ders), len(self._outputs)
        kvar = np.reshape([(der.min_kvar, der.max_kvar) for der in self._ders], (-1, 2))
        ranges = np.vstack([area.network.kw_range[area.followers], kvar])
        low, high = np.clip(ranges.T / np.tile(self._kva, 2), -1, 1)
        self._low[self._outputs], self._high[self._outputs] = (
            low - self._shares,
            high - self._shares,
        )
        everyone = [*self._ders, *([area.former] if area.former else [])]
        self._size = max([der.kva for der in everyone], default=1.0)
        self._price = _GENERATION / max([der.cost_per_kwh for der in everyone] + [1e-9]) / copies
        for k, der in enumerate(self._ders):
            at, share = self._outputs[:, k], der.kva / self._size
            self._cost[at] += self._price * der.cost_per_kwh * share
            if der.kind == "pv":
                self._cost[at] -= _SUN * share / copies
            elif not der.cost_per_kwh:
                self._cost[at] += _PULL * (self._shares[:, k] - der.kw / der.kva) * share / copies
                self._curvature[at] += _PULL * share / copies
            for copy in range(1, copies if der.ramp < math.inf else 0):
                apart = self._shares[copy, k] - self._shares[0, k]
                swing = der.ramp * der.rated_kw / der.kva * (1 - SAFETY)
                for sign in (1, -1):
                    self._rows.append(
                        (at[[copy, 0]], np.array([sign, -sign]), swing - sign * apart)
                    )
        # With no better reason, an inverter gives no kvar, and the same in every scenario.
        self._curvature[self._outputs[:, count:]] += 1e-4
        self._cost[self._outputs[:, count:]] += 1e-4 * self._shares[:, count:]

    def _add_rest(self, rest: Rest) -> None:
        """Price each output's distance from its rest, in the scenario where that is greatest."""
        holds = rest.margin >= 0
        self._wanted[holds] = np.minimum(self._wanted, 0.9 * rest.margin)[holds]
        share = rest.settings.der_kva[self._area.followers, 0] / self._kva
        away = self._shares - np.append(share.real, share.imag)
        distances = self._width - 2 - away.shape[1] + np.arange(away.shape[1])
        self._cost[distances] = _LEAVING
        for (copy, k), apart in np.ndenumerate(away):
            both = np.array([self._outputs[copy, k], distances[k]])
            self._rows += [(both, np.array([s, -1]), -s * apart) for s in (1, -1)]

    def _add_settings(self) -> None:
        area, slopes, now = self._area, self._slopes, self._now
        if slopes.has_voltage:
            at, limits = self._outputs.size, area.network.case.study.limits
            # A former keeps to the stated band, even where more is tolerated today.
            band = np.array([limits.vmin_pu, limits.vmax_pu]) - now.voltage
            self._low[at], self._high[at] = np.clip(band, -_REACH_PU, _REACH_PU)
            centre = min(max(1.0, limits.vmin_pu), limits.vmax_pu)
            self._cost[at], self._curvature[at] = _PULL * (now.voltage - centre), _PULL
        network = area.network
        for at, k in zip(self._steps, slopes.adjustable, strict=True):
            step, today = (max(s[k], network.step_range[k, 0]) for s in (now.steps, network.today))
            self._low[at], self._high[at] = np.clip(
                network.step_range[k] - step, -_REACH_TAPS, _REACH_TAPS
            )
            both = np.array([at, at + len(self._steps)])
            self._cost[both[1]] = _MOVE
            self._rows += [(both, np.array([s, -1]), s * (today - step)) for s in (1, -1)]

    def _add_former(self, phasors: np.ndarray) -> None:
        """What the former pays for the followers' changes, and its ramp about a free centre."""
        if (der := self._area.former) is None:
            return
        slope, count = self._slopes.phasors[-2].real, len(self._ders)
        price = self._price * der.cost_per_kwh * der.kva / self._size
        # Losses have their own, lower price: a kW from a follower saves the former just one.
        self._cost[self._outputs[:, :count]] -= price * self._kva / der.kva
        for scenario, controls in enumerate(self._controls if der.ramp < math.inf else ()):
            swing, at = der.ramp * der.rated_kw / der.kva, np.append(controls, self._width - 2)
            apart = (phasors[-2, scenario] - phasors[-2, 0]).real
            self._limits += [
                (at, s * np.append(slope, -1), swing - s * apart, SAFETY + ROOM) for s in (1, -1)
            ]

    def _linear_part(self) -> LinearProgram:
        """All but the kVA circles and the curvature."""
        width, count = self._width, len(self._limits)
        rows = self._rows + [
            (
                np.append(at, [width - 1, width + k, width + count + k]),
                np.append(factors, [-1, -1, -1]),
                upper - wanted,
            )
            for k, (at, factors, upper, wanted) in enumerate(self._limits)
        ]
        margins = np.array([wanted for *_, wanted in self._limits])
        safety = np.minimum(margins, SAFETY)
        cost = np.append(self._cost, np.repeat([_SAFETY, _ROOM], count))
        if self._slopes.loss:
            cost[: len(self._slopes.loss[0])] += self._slopes.loss[0] * self._loss_price
        ends = np.cumsum([0, *(len(at) for at, *_ in rows)])
        columns, entries = (np.concatenate([[], *(row[k] for row in rows)]) for k in (0, 1))
        return LinearProgram(
            cost,
            np.append(self._low, np.zeros(2 * count)),
            np.concatenate([self._high, safety, margins - safety]),
            sparse.csr_array((entries, columns.astype(int), ends), (len(rows), len(cost))),
            np.array([upper for *_, upper in rows]),
        )

    def _hessian(self, size: int) -> sparse.csc_array:
        """Its upper triangle."""
        i, j, curvature = np.arange(self._width), np.arange(self._width), self._curvature
        if self._slopes.loss:
            a, b = np.triu_indices(len(self._slopes.loss[0]))
            of_loss = self._slopes.loss[1][a, b] * self._loss_price
            i, j, curvature = np.append(i, a), np.append(j, b), np.append(curvature, of_loss)
        return sparse.csc_array((curvature, (i, j)), shape=(size, size))

    @property
    def _loss_price(self) -> float:
        return _LOSS / self._size * 1e2

    @property
    def _circles(self) -> tuple[np.ndarray, np.ndarray]:
        """The variables of each kW, and of its kvar."""
        half = len(self._ders)
        return self._outputs[:, :half].ravel(), self._outputs[:, half:].ravel()

    def _tangent(self) -> tuple[LinearProgram, np.ndarray]:
        """The program with its curves made straight at the last optimum, and that optimum."""
        (program, x), (kw, kvar), shares = self._last, self._circles, self._shares.ravel()
        upper = self._hessian(len(x))
        cost = program.cost + upper @ x + upper.T @ x - upper.diagonal() * x
        along = np.exp(1j * np.arctan2(shares[kvar] + x[kvar], shares[kw] + x[kw]))
        places = np.tile(np.arange(len(kw)), 2), np.append(kw, kvar)
        circles = sparse.csr_array((np.append(along.real, along.imag), places), (len(kw), len(x)))
        room = 1 - along.real * shares[kw] - along.imag * shares[kvar]
        rows = sparse.vstack([program.rows, circles], format="csr")
        return program._replace(cost=cost, rows=rows, upper=np.append(program.upper, room)), x

    def _optimum(self) -> np.ndarray | None:
        program, (kw, kvar), shares = self._linear_part(), self._circles, self._shares.ravel()
        size, own = len(program.cost), program.rows.tocoo()
        below, above = (np.flatnonzero(np.isfinite(side)) for side in (program.low, program.high))
        linear = len(program.upper) + len(below) + len(above)
        circles = linear + 3 * np.arange(len(kw))
        row = [own.row, np.arange(len(program.upper), linear), circles + 1, circles + 2]
        places = np.concatenate(row), np.concatenate([own.col, below, above, kw, kvar])
        signs = np.repeat([-1, 1, -1], [len(below), len(above), 2 * len(kw)])
        centres = np.column_stack([np.full(len(kw), 1 - 1e-7), shares[kw], shares[kvar]]).ravel()
        upper = np.concatenate([program.upper, -program.low[below], program.high[above], centres])
        solution = clarabel.DefaultSolver(
            self._hessian(size),
            program.cost,
            sparse.csc_array((np.append(own.data, signs), places), shape=(len(upper), size)),
            upper,
            [clarabel.NonnegativeConeT(linear)] + [clarabel.SecondOrderConeT(3)] * len(kw),
            _SETTINGS,
        ).solve()
        self._area.network.work += _CALL_NODES + 20 * (own.nnz + len(signs))
        x = np.array(solution.x)
        self._last = program, x
        is_solved = "Solved" in str(solution.status) and np.isfinite(x).all()
        return x[: self._width] if is_solved else None

    def _step(self, x: np.ndarray) -> TuningStep:
        now, network, count = self._now, self._area.network, len(self._ders)
        x = np.clip(x, self._low, self._high)
        shares = self._shares + x[self._outputs]
        der_kva, steps, at = now.der_kva.copy(), now.steps.copy(), self._slopes.adjustable
        kva = ((shares[:, :count] + 1j * shares[:, count:]) * self._kva).T
        if self._rest:
            resting = self._rest.settings.der_kva[self._area.followers, :1]
            kva = np.where(abs(kva - resting) < _UNMOVED * self._kva[:, None], resting, kva)
        der_kva[self._area.followers] = kva
        moves = np.round(x[self._steps]).astype(int)
        moved = np.maximum(steps[at], network.step_range[at, 0]) + moves
        steps[at] = np.where(moves != 0, moved, steps[at])
        voltage = now.voltage + (x[self._outputs.size] if self._slopes.has_voltage else 0.0)
        size = abs(x[: self._outputs.size + self._slopes.has_voltage + len(at)]).max(initial=0)
        return TuningStep(Settings(float(voltage), steps, der_kva), float(x[-1]), float(size))
