"""A few rows that stand for all. Each other row is a multiple of one of these anchors, plus a rest
that only the legs near it move much. Any choice gives true bounds; a good one leaves small rests.

The rows are the legs' `e` first, then any others.
"""

import numpy as np
from scipy import sparse

from feederproof.validation.proof.linearisation import Linearisation

_SAMPLED = 96  # legs, by whose effects rows are compared
_ACROSS = 0.3j  # how a leg's current strays across its axis, against along it
_PROBES = 48
_CANDIDATES = 5  # for each anchor
_ROWS, _COLUMNS = 4096, 32  # at a time


class Anchors:
    """Row k is `scale[k]` times anchor `of[k]`, plus its rest. The anchors are rows `chosen`."""

    def __init__(self, model: Linearisation, rows: sparse.csr_array, count: int) -> None:
        self._model, self.chosen = model, central_rows(model, rows, count)
        self.rows, moved = rows[self.chosen], _sampled(model)
        own, of, scale = self.rows @ moved, [], []
        for k in range(0, rows.shape[0], _ROWS):
            seen = rows[k : k + _ROWS] @ moved
            of.append(abs(_ways(seen) @ _ways(own).T).argmax(axis=1))
            scale.append(_least_deviation(seen, own[of[-1]]))
        self.of, self.scale = np.concatenate(of), np.concatenate(scale)

    def rests(self, rows: sparse.csr_array, moved: np.ndarray) -> np.ndarray:
        """The rests of `rows`, which are the first of those given, for each column of `dv`."""
        count = rows.shape[0]
        return rows @ moved - self.scale[:count, None] * (self.rows @ moved)[self.of[:count]]

    def spread(
        self, rows: sparse.csr_array, currents: sparse.sparray, sizes: np.ndarray
    ) -> np.ndarray:
        """The most that those rests move, if each column of `currents` may have either sign."""
        columns = sparse.csc_array(currents @ sparse.diags_array(sizes))[:, np.flatnonzero(sizes)]
        found = np.zeros(rows.shape[0])
        for k in range(0, columns.shape[1], _COLUMNS):
            moved = self._model.solve(columns[:, k : k + _COLUMNS].toarray(order="C"))
            found += abs(self.rests(rows, moved)).sum(axis=1)
        return found


def central_rows(model: Linearisation, rows: sparse.csr_array, count: int) -> np.ndarray:
    """For each of `count` groups of the legs' rows, the row that is most like their average.

    That is a bus on their common path where one is monitored, with no service drop of its own.
    """
    first = model.relative.shape[0]
    if first <= count:
        return np.arange(first)
    rng, size = np.random.default_rng(0), _sizes(model)
    mix = _groups(model.relative @ _sampled(model), size.repeat(2), count, rng)
    currents = model.injected(model.legs.axis * np.sqrt(size))
    seen = rows @ model.solve(currents @ rng.normal(size=(len(size), _PROBES)))
    means, length = mix @ seen[:first], _lengths(seen)
    large = length > _lengths(means)[:, None] / 2
    return np.unique(np.where(large, abs(means @ seen.T) / length, 0).argmax(axis=1))


def _sampled(model: Linearisation) -> np.ndarray:
    """The `dv` for currents in each of some legs, which are drawn by their size."""
    total = np.cumsum(_sizes(model))
    drawn = np.searchsorted(total, (np.arange(_SAMPLED) + 0.5) / _SAMPLED * total[-1])
    drawn, times = np.unique(drawn, return_counts=True)
    sides = (model.injected(way * model.legs.axis)[:, drawn] for way in (1, _ACROSS))
    return model.solve(np.hstack([side.toarray() * times for side in sides]))


def _groups(
    seen: np.ndarray, size: np.ndarray, count: int, rng: np.random.Generator
) -> sparse.csr_array:
    """Weights that average each group of rows. Greedy k-medoids: of some candidates, each group's
    founder is the one that brings the rows nearest to a founder."""
    ways, weight = _ways(seen).astype(np.float32), size * abs(seen).sum(axis=1) + 1e-300
    drawn = np.argsort(rng.exponential(size=len(ways)) / np.sqrt(weight))[: _CANDIDATES * count]
    apart = np.sqrt(abs(1 - ways[drawn] @ ways.T))
    founders, nearest, weight = [], apart.max(axis=0), (weight / weight.max()).astype(np.float32)
    for _ in range(count):
        founders.append((np.minimum(apart, nearest) @ weight).argmin())
        nearest = np.minimum(nearest, apart[founders[-1]])
    group = np.unique(apart[founders].argmin(axis=0), return_inverse=True)[1]
    shares = size / np.bincount(group, size)[group]
    return sparse.csr_array((shares, (group, np.arange(len(ways)))))


def _ways(seen: np.ndarray) -> np.ndarray:
    """Each row's direction. The square root keeps a leg's own service drop from deciding it."""
    roots = np.sign(seen) * np.sqrt(abs(seen))
    return roots / _lengths(roots)[:, None]


def _least_deviation(given: np.ndarray, by: np.ndarray) -> np.ndarray:
    """For each row, the `s` with the least `sum |given - s by|`: a weighted median."""
    ratio = np.divide(given, by, out=np.zeros_like(given), where=by != 0)
    order, each = np.argsort(ratio, axis=1), np.arange(len(given))
    below = np.cumsum(np.take_along_axis(abs(by), order, axis=1), axis=1)
    return ratio[each, order[each, (below >= below[:, -1:] / 2).argmax(axis=1)]]


def _sizes(model: Linearisation) -> np.ndarray:
    return abs(model.legs.f0) * (abs(model.legs.m0) + model.legs.radius) + 1e-150


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1) + 1e-150
