"""Prices for boxes in which a leg's current is far from quadratic or has a kink.

The best prices make the bound that of a convex relaxation: each leg may take any average of points
on its own graph. The relaxation's solution and its prices are iterated together. Given its weights
and its voltage, a leg's price is the slope there of the least concave function above its term.
"""

import numpy as np

from feederproof.validation.proof.currents import Sectors
from feederproof.validation.proof.elimination import compiled
from feederproof.validation.proof.lagrangian import Lagrangian, LegPrices

_ROUNDS = 6
_DAMPING = 0.4
_ANGLES = 5
_PIVOTS = 8


class EnvelopeLagrangian(Lagrangian):
    """A row costs about twice as much as with the prices of a quadratic."""

    def _priced(self, rows: np.ndarray) -> LegPrices:
        model, powers, legs = self._model, self._model.powers, self._model.legs
        shape, flat = (len(legs), 2, rows.shape[1]), (2 * len(legs), rows.shape[1])
        first, last = np.angle(self._sectors.turn).T
        turns = np.exp(1j * np.linspace(first, last, _ANGLES, axis=1))
        right, y = rows, model.solve(rows, transposed=True)
        parameters = powers.worst(model.by_parameter.T @ y)
        moved = model.solve(model.by_parameter @ (parameters - powers.centre[:, None]))
        target, prices = model.relative @ moved, np.zeros(flat)
        chosen, excess, gains = np.empty(shape), np.empty(shape), np.empty(shape[::2])
        work = np.empty((7, self._sectors.u.shape[1] * _ANGLES))
        for _ in range(_ROUNDS):
            weights = (model.inject.T @ y).reshape(shape)
            given = (parameters[legs.parameter], target.reshape(shape), weights)
            _envelopes(self._sectors, turns, *given, chosen, excess, gains, work)
            prices += _DAMPING * (chosen.reshape(flat) - prices)
            right = rows - model.relative.T @ prices
            y = model.solve(right, transposed=True)
            moved = model.solve(model.inject @ excess.reshape(flat))
            target += _DAMPING * (model.relative @ moved - target)
            parameters = powers.worst(model.owner.T @ gains)
        return LegPrices(prices.reshape(shape), right, y, moved)


@compiled
def _envelopes(
    s: Sectors,
    turns: np.ndarray,
    parameters: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    prices: np.ndarray,
    excess: np.ndarray,
    gains: np.ndarray,
    work: np.ndarray,
) -> None:
    """On a grid over each sector, the simplex method finds the three points whose average lies at
    the target with the highest term. `prices` cancel the slope of their plane, `excess` is their
    average excess current, and `gains` the term's slope in the leg's parameter."""
    x, y, ix, iy, tx, ty, term = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    knots, count = s.u.shape[1], work.shape[1]
    for leg in range(len(weights)):
        for j in range(turns.shape[1]):
            for k in range(knots):
                p, e = j * knots + k, s.u[leg, k] * turns[leg, j] - 1
                drawn = s.current[leg, k] * turns[leg, j]
                tangent = s.m[leg, 1] * (s.f0[leg] * complex(1, e.imag) + s.f1[leg] * e.real)
                x[p], y[p], ix[p], iy[p] = e.real, e.imag, drawn.real, drawn.imag
                tx[p], ty[p] = tangent.real, tangent.imag
        for column in range(weights.shape[2]):
            wx, wy = weights[leg, 0, column], weights[leg, 1, column]
            at_x, at_y = target[leg, 0, column], target[leg, 1, column]
            m = parameters[leg, column]
            for p in range(count):
                term[p] = wx * (m * ix[p] - tx[p]) + wy * (m * iy[p] - ty[p])
            # Start in the wedge that holds the target, with its half that does.
            j = 0
            while j < turns.shape[1] - 2 and (
                turns[leg, j + 1].real * at_y > turns[leg, j + 1].imag * (1 + at_x)
            ):
                j += 1
            a, b, c = j * knots, (j + 2) * knots - 1, (j + 1) * knots - 1
            if (x[b] - x[a]) * (at_y - y[a]) > (y[b] - y[a]) * (at_x - x[a]):
                c += 1
            to_a = to_b = to_c = by_x = by_y = 0.0
            for pivot in range(_PIVOTS + 1):
                bx, by, cx, cy = x[b] - x[a], y[b] - y[a], x[c] - x[a], y[c] - y[a]
                scale = 1 / (bx * cy - by * cx)
                if pivot == 0:  # a target outside the sector is moved into it
                    to_b = ((at_x - x[a]) * cy - (at_y - y[a]) * cx) * scale
                    to_c = ((at_y - y[a]) * bx - (at_x - x[a]) * by) * scale
                    to_a, to_b, to_c = max(1 - to_b - to_c, 1e-4), max(to_b, 1e-4), max(to_c, 1e-4)
                    total = to_a + to_b + to_c
                    to_a, to_b, to_c = to_a / total, to_b / total, to_c / total
                by_x = ((term[b] - term[a]) * cy - (term[c] - term[a]) * by) * scale
                by_y = ((term[c] - term[a]) * bx - (term[b] - term[a]) * cx) * scale
                top, enters = term[a] - by_x * x[a] - by_y * y[a], -1
                top += 1e-5 * (abs(wx) + abs(wy)) * (abs(tx[a]) + abs(ty[a]) + abs(ix[a]))
                for p in range(count):
                    if term[p] - by_x * x[p] - by_y * y[p] > top:
                        top, enters = term[p] - by_x * x[p] - by_y * y[p], p
                if enters < 0 or pivot == _PIVOTS:
                    break
                of_b = ((x[enters] - x[a]) * cy - (y[enters] - y[a]) * cx) * scale
                of_c = ((y[enters] - y[a]) * bx - (x[enters] - x[a]) * by) * scale
                of_a = 1 - of_b - of_c
                rate = max(of_a / to_a, of_b / to_b, of_c / to_c)
                left_a, left_b, left_c = to_a - of_a / rate, to_b - of_b / rate, to_c - of_c / rate
                if left_a <= min(left_b, left_c):
                    a, left_a = enters, 1 / rate
                elif left_b <= left_c:
                    b, left_b = enters, 1 / rate
                else:
                    c, left_c = enters, 1 / rate
                to_a, to_b, to_c = max(left_a, 1e-9), max(left_b, 1e-9), max(left_c, 1e-9)
            if not abs(by_x) + abs(by_y) < np.inf:
                by_x = by_y = 0.0
            prices[leg, 0, column], prices[leg, 1, column] = -by_x, -by_y
            real = to_a * ix[a] + to_b * ix[b] + to_c * ix[c]
            imag = to_a * iy[a] + to_b * iy[b] + to_c * iy[c]
            gains[leg, column] = wx * real + wy * imag
            excess[leg, 0, column] = m * real - (to_a * tx[a] + to_b * tx[b] + to_c * tx[c])
            excess[leg, 1, column] = m * imag - (to_a * ty[a] + to_b * ty[b] + to_c * ty[c])
