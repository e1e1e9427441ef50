"""What a leg's current does beyond its tangent, for any load model.

With `1 + e = u exp(j theta)` the leg's voltage over its voltage at the centre, and `m` its device's
parameter, a leg draws `m F(u) exp(j theta)`, measured against the angle at the centre. The
Jacobian carries `m0 (F0 + F1 Re e + j F0 Im e)` of that. The rest is the leg's *excess current*.
"""

import math
from typing import NamedTuple

import numpy as np

from feederproof.powerflow.circuit import BASE_KVA, Circuit
from feederproof.powerflow.kernels import LegTable, draw
from feederproof.validation.proof.elimination import compiled, inner
from feederproof.validation.proof.errors import Unproved
from feederproof.validation.proof.powers import PowerSet

_KNOTS = 6
_FITTED = 9  # points
_EDGES = slice(11, 15)  # of a `LegTable` model: vmin, vmax, vlow, and the drop-out voltage
_STEP = 1e-4
_LEAST_SHARE = 0.2  # of its voltage at the centre, that a leg must keep
_DEAD_PU = 0.01
_CUTOFF_CLEARANCE = 0.04  # above this, a ZIPV load's drop-out factor is 1 to the last bit


class Sectors(NamedTuple):
    """For each leg, a range of `u` and `theta` that holds its voltage, and `F` over that range.

    Between the knots `u`, each of the real and imaginary parts of `F` differs from the straight
    line through `current` by between those of `below` and `above`. `turn` is `exp(j theta)` at both
    ends. `m` holds the parameter's least value, its centre and its most.
    """

    u: np.ndarray
    current: np.ndarray
    below: np.ndarray
    above: np.ndarray
    turn: np.ndarray
    m: np.ndarray
    f0: np.ndarray
    f1: np.ndarray

    @property
    def has_kinks(self) -> bool:
        """Whether some leg may cross an edge of its load model's band."""
        return self.u.shape[1] > _KNOTS


class LegCurrents:
    """The legs that can carry current. A DER has one set of legs for its kW and one for its kvar.

    `parameter` numbers each leg's parameter, and `across` is its voltage at the centre. With a
    `span`, the least and most `Re e` of each leg, `F1` is fitted over that and is not the tangent.
    """

    def __init__(
        self,
        circuit: Circuit,
        powers: PowerSet,
        voltage: np.ndarray,
        span: np.ndarray | None = None,
    ) -> None:
        network = circuit.network
        ders = np.ones(len(network.ders))
        unit = np.concatenate([circuit.load_kva, -ders, -1j * ders]) / BASE_KVA
        whole, of_ders = circuit.legs, np.flatnonzero(circuit.legs.owner >= len(network.loads))
        rows = np.append(np.arange(len(whole.owner)), of_ders)
        parameter = np.append(whole.owner, whole.owner[of_ders] + len(ders))
        active = np.flatnonzero((unit * (abs(powers.centre) + powers.radius))[parameter])
        rows, self.parameter = rows[active], parameter[active]
        self._table = legs = LegTable(*(column[rows] for column in whole.table))
        self._network, self._owner = network, whole.owner[rows]
        self._power = (whole.shares.sum(axis=1)[rows] * unit[self.parameter])[:, None]
        self.incidence = whole.incidence[rows]
        self.across = self.incidence @ voltage
        self.m0, self.radius = powers.centre[self.parameter], powers.radius[self.parameter]
        self._refuse(abs(self.across) < _DEAD_PU, "has no voltage")
        self._refuse(legs.trio >= 0, "draws balanced currents")
        scaled = legs.model[:, _EDGES] * (legs.rated / abs(self.across))[:, None]
        self._edges = scaled[:, :3]
        clearance = _CUTOFF_CLEARANCE * legs.rated / abs(self.across)
        self._cutoff = np.where(scaled[:, 3] > 0, scaled[:, 3] + clearance, 0.0)
        before, self.f0, after = self._at(1 + _STEP * np.array([[-1.0, 0.0, 1.0]])).T.copy()
        # Any F1 gives a true bound, and F2 only guides the choice of multipliers.
        self.f1 = (after - before) / (2 * _STEP)
        self.f2 = (after - 2 * self.f0 + before) / (2 * _STEP**2)
        if span is not None:
            ways = np.linspace(-1, 1, _FITTED)
            half = (span[1] - span[0]) / 2 + _STEP
            fitted = self._at(1 + span.mean(axis=0)[:, None] + half[:, None] * ways)
            self.f1 = fitted @ ways / (half * (ways @ ways))

    def __len__(self) -> int:
        return len(self.parameter)

    def sectors(self, low: np.ndarray, high: np.ndarray) -> Sectors:
        """The sectors that hold the boxes `low <= (Re e, Im e) <= high`, legs by 2."""
        left, right = 1 + low[:, 0], 1 + high[:, 0]
        self._refuse(~(left > _LEAST_SHARE), "may lose its voltage")
        self._refuse(left < self._cutoff, "may reach its drop-out voltage")
        sides = [
            np.minimum(low[:, 1] / left, low[:, 1] / right),
            np.maximum(high[:, 1] / left, high[:, 1] / right),
        ]
        top = np.hypot(right, np.maximum(-low[:, 1], high[:, 1]))
        u = np.linspace(left, top, _KNOTS, axis=1)
        # Each part of F is convex or concave between the edges of the load model's band.
        inside = (self._edges >= left[:, None]) & (self._edges <= top[:, None])
        if inside.any():
            jump = abs(self._at(self._edges * (1 + 1e-8)) - self._at(self._edges * (1 - 1e-8)))
            jumps = (inside & (jump > 1e-7 * abs(self.f0)[:, None])).any(axis=1)
            self._refuse(jumps, "may reach a voltage at which its load model jumps")
            edges = np.where(inside, self._edges, left[:, None])[:, inside.any(axis=0)]
            u = np.sort(np.hstack([u, edges]), axis=1)
        current = self._at(u)
        # Such a function leaves its chord by at most twice as much as it does halfway.
        bulge = 2 * self._at((u[:, 1:] + u[:, :-1]) / 2) - current[:, 1:] - current[:, :-1]
        below, above = (
            pick(bulge.real, axis=1, initial=0) + 1j * pick(bulge.imag, axis=1, initial=0)
            for pick in (np.min, np.max)
        )
        turn = np.exp(1j * np.arctan(np.column_stack(sides)))
        m = self.m0[:, None] + self.radius[:, None] * np.array([-1.0, 0.0, 1.0])
        return Sectors(np.ascontiguousarray(u), current, below, above, turn, m, self.f0, self.f1)

    def remainders(self, sectors: Sectors) -> tuple[np.ndarray, np.ndarray]:
        """The centre and half-widths of a box that holds each excess current less `(m - m0) F0`.

        The box lies along `F0`: its sides are along `axis` and `j axis`.
        """
        ways = self.axis[:, None] * np.array([1, 1j, -1, -1j])
        weights = np.stack([ways.real, ways.imag], axis=1)
        least, most = highest_excess(sectors, weights, np.zeros_like(weights))
        linear = (ways.conj() * self.f0[:, None]).real * self.radius[:, None]
        sides = np.maximum(least + linear, most - linear)
        middle = (sides[:, :2] - sides[:, 2:]) / 2
        return self.axis * (middle[:, 0] + 1j * middle[:, 1]), (sides[:, :2] + sides[:, 2:]) / 2

    @property
    def axis(self) -> np.ndarray:
        """The direction of each `F0`."""
        return np.exp(1j * np.angle(self.f0))

    def _at(self, u: np.ndarray) -> np.ndarray:
        across = np.array(u * abs(self.across)[:, None], complex, order="C")
        power, drawn = np.repeat(self._power, across.shape[1], axis=1), np.empty_like(across)
        draw(self._table, np.arange(len(across)), power, across, drawn)
        return drawn

    def _refuse(self, legs: np.ndarray, what: str) -> None:
        if legs.any():
            devices = (*self._network.loads, *self._network.ders)
            raise Unproved(f"{devices[self._owner[legs.argmax()]].name} {what}")


def highest_excess(sectors: Sectors, weights: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """The most of `weights . excess current + prices . e` in each sector, at least and most `m`.

    Both arguments are legs by (real, imaginary) by columns; the result is 2 by legs by columns.
    """
    found = np.full((2, len(weights), weights.shape[2]), -np.inf)
    _highest_excess(sectors, np.ascontiguousarray(weights), np.ascontiguousarray(prices), found)
    return found


@compiled
def _highest_excess(s: Sectors, weights: np.ndarray, prices: np.ndarray, found: np.ndarray) -> None:
    """That sum is `Re(z exp(j theta))` plus a constant, with `z` linear in `u` and `F(u)`. Its
    maximum over `theta` is convex in `z`, so that over a straight piece of `F` is at a knot."""
    for leg in range(len(weights)):
        (cos0, sin0), (cos1, sin1) = _parts(s.turn[leg, 0]), _parts(s.turn[leg, 1])
        f0x, f0y = _parts(s.f0[leg] * s.m[leg, 1])
        f1x, f1y = _parts(s.f1[leg] * s.m[leg, 1])
        (low_x, low_y), (high_x, high_y) = _parts(s.below[leg]), _parts(s.above[leg])
        turned = max(abs(s.turn[leg, 0] - 1), abs(s.turn[leg, 1] - 1))
        turned *= math.hypot(max(-low_x, high_x), max(-low_y, high_y))
        for end in range(2):
            m = s.m[leg, 2 * end]
            for knot in range(s.u.shape[1]):
                u, (ix, iy) = s.u[leg, knot], _parts(m * s.current[leg, knot])
                for c in range(weights.shape[2]):
                    wx, wy = weights[leg, 0, c], weights[leg, 1, c]
                    px = prices[leg, 0, c] - (wx * f1x + wy * f1y)
                    py = prices[leg, 1, c] - (wy * f0x - wx * f0y)
                    zx, zy = wx * ix + wy * iy + px * u, wx * iy - wy * ix - py * u
                    value = max(zx * cos0 - zy * sin0, zx * cos1 - zy * sin1)
                    if (zx * sin0 + zy * cos0 < 0) & (zx * sin1 + zy * cos1 > 0):
                        value = math.sqrt(zx * zx + zy * zy)
                    value -= px + wx * f0x + wy * f0y
                    found[end, leg, c] = max(found[end, leg, c], value)
            for c in range(weights.shape[2]):
                wx, wy = m * weights[leg, 0, c], m * weights[leg, 1, c]
                bulge = max(wx * low_x, wx * high_x) + max(wy * low_y, wy * high_y)
                found[end, leg, c] += bulge + turned * (abs(wx) + abs(wy))


@inner
def _parts(value: complex) -> tuple[float, float]:
    return value.real, value.imag
