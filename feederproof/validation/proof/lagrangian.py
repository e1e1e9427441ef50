"""A sharp bound on one row, given an enclosure. For any prices `mu` on the legs' voltages, and `y`
with `J' y = c - relative' mu`, every solution has

    c . dv = y . mismatch + sum over legs of (inject' y) . excess(m, e) + mu . e

Each leg's term is maximised over its own sector, and the sum over the set. Every choice of prices
gives a true bound; good ones make each leg's maximum fall where the worst loading puts that leg.
"""

import math
from typing import NamedTuple

import numpy as np

from feederproof.validation.proof.currents import Sectors, highest_excess
from feederproof.validation.proof.elimination import compiled
from feederproof.validation.proof.linearisation import Linearisation

BATCH = 32  # rows that are bounded at a time
_ROUNDS = 5
_SETTLED = 3e-5  # change of the legs' terms, in the row's own unit, that ends the rounds


class RowBounds(NamedTuple):
    """For each column: the bound, a row of parameters that comes near it, and their `dv`.

    `no_excess` is the bound that the same prices give if every excess current is zero.
    """

    bound: np.ndarray
    parameters: np.ndarray
    moved: np.ndarray
    no_excess: np.ndarray


class LegPrices(NamedTuple):
    """`mu`, legs by 2 by columns; `right = c - relative' mu`; its `y`; and the `dv` aimed at."""

    mu: np.ndarray
    right: np.ndarray
    y: np.ndarray
    moved: np.ndarray


class Lagrangian:
    """Bounds rows at the solutions whose legs keep to `boxes`, and whose `dv` to `node_reach`.

    The `sectors` hold the boxes.
    """

    def __init__(
        self, model: Linearisation, boxes: np.ndarray, sectors: Sectors, node_reach: np.ndarray
    ) -> None:
        self._model, self._sectors, self._node_reach = model, sectors, node_reach
        low, high = boxes.reshape(2, -1, 2)
        self._middle, self._half = (low + high) / 2, (high - low) / 2

    def highest(self, rows: np.ndarray) -> RowBounds:
        """Upper bounds on `column . dv`, for each column of `rows`."""
        model, powers, legs = self._model, self._model.powers, self._model.legs
        prices, right, y, moved = self._priced(rows)
        weights = (model.inject.T @ y).reshape(prices.shape)
        # Each leg's maximum is convex in its parameter, so it lies under this chord.
        least, most = highest_excess(self._sectors, weights, prices)
        slope = (most - least) / np.where(legs.radius > 0, 2 * legs.radius, np.inf)[:, None]
        gains = model.owner.T @ slope
        base = model.mismatch @ y + self._node_reach @ abs(right - model.jacobian.T @ y)
        bound = base + (most + least).sum(axis=0) / 2 + powers.highest(gains)
        flat = prices.reshape(self._half.size, rows.shape[1])
        no_excess = base + self._middle.ravel() @ flat + self._half.ravel() @ abs(flat)
        return RowBounds(bound, powers.worst(gains).T, moved, no_excess)

    def _priced(self, rows: np.ndarray) -> LegPrices:
        """Prices that suit a small box, in which each leg's term is nearly quadratic."""
        model, powers, legs = self._model, self._model.powers, self._model.legs
        shape, width = (len(legs), 2, rows.shape[1]), self._half.ravel()
        y = model.solve(rows, transposed=True)
        parameters = powers.worst(model.by_parameter.T @ y)
        strayed = parameters - powers.centre[:, None]
        moved = model.solve(model.by_parameter @ strayed)
        target = (model.relative @ moved).reshape(shape)
        curvature = np.column_stack([legs.f0, legs.f1, legs.f2])
        given = (curvature, legs.m0, self._middle, self._half, strayed[legs.parameter], target)
        prices, right = np.zeros(shape), rows
        for _ in range(_ROUNDS):
            chosen = np.empty(shape)
            _prices(*given, (model.inject.T @ y).reshape(shape), chosen)
            if (width @ abs(chosen - prices).reshape(len(width), shape[2])).max() < _SETTLED:
                break
            prices = chosen
            right = rows - model.relative.T @ prices.reshape(len(width), shape[2])
            y = model.solve(right, transposed=True)
        return LegPrices(prices, right, y, moved)


@compiled
def _prices(
    f: np.ndarray,
    m0: np.ndarray,
    middle: np.ndarray,
    half: np.ndarray,
    strayed: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    prices: np.ndarray,
) -> None:
    """Cancel the slope of each leg's term, taken to second order in `e = (x, y)`:

        dm (F1 x + j F0 y) + m (F2 x^2 + (F1 - F0) (y^2 / 2 + j x y))

    The slope is the one at the target where the term is concave, and at the box's middle where it
    is convex. That is the slope of the least concave function above it.
    """
    for leg in range(len(m0)):
        f0, f1, f2 = f[leg, 0], f[leg, 1], f[leg, 2]
        mx, my, hx, hy = middle[leg, 0], middle[leg, 1], half[leg, 0], half[leg, 1]
        ratio, back = hy / hx, hx / hy
        for c in range(weights.shape[2]):
            wx, wy, dm = weights[leg, 0, c], weights[leg, 1, c], strayed[leg, c]
            m = m0[leg] + dm
            xx = 2 * m * (wx * f2.real + wy * f2.imag)
            yy = m * (wx * (f1.real - f0.real) + wy * (f1.imag - f0.imag))
            xy = m * (wy * (f1.real - f0.real) - wx * (f1.imag - f0.imag))
            # The Hessian's negative part, with the box scaled to a square.
            mean, skew = (xx * back + yy * ratio) / 2, (xx * back - yy * ratio) / 2
            gap = math.sqrt(skew * skew + xy * xy) + 1e-300
            top, bottom = min(mean + gap, 0.0), min(mean - gap, 0.0)
            both, apart = (top + bottom) / 2, (top - bottom) / (2 * gap)
            dx, dy = target[leg, 0, c] - mx, target[leg, 1, c] - my
            by_x = xx * mx + xy * my + (both + apart * skew) * ratio * dx + apart * xy * dy
            by_y = xy * mx + yy * my + apart * xy * dx + (both - apart * skew) * back * dy
            prices[leg, 0, c] = -by_x - dm * (wx * f1.real + wy * f1.imag)
            prices[leg, 1, c] = -by_y - dm * (wy * f0.real - wx * f0.imag)
