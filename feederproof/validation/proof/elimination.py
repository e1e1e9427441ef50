"""Gaussian elimination of a real network matrix, bus by bus, from the leaves to the sources.

A bus's front is its own unknowns, then those of the later buses that it is joined to: on a
radial feeder, only its parent. For a front `[[A, B], [C, E]]`, elimination keeps

    D = inv(A)    the bus's voltage for a current injected there, with the later buses held
    H = -D B      its voltage for the voltages of the later buses
    T = -C D      the current that it passes on to them
"""

from heapq import heappop, heappush
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from feederproof.validation.proof.errors import Unproved

# Not the flags that assume finite numbers: a NaN must reach the checks.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
# Reference counts and unused wrappers would be half of the time to compile. So no kernel allocates.
_OPTIONS |= {"_nrt": False, "no_cfunc_wrapper": True}
compiled = njit(cache=True, **_OPTIONS)
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
inner = njit(**_INNER)  # for what only other kernels call
_MAX_ENTRIES = 8_000_000  # of all fronts; the sweep keeps a dozen matrices of that size


class Fronts(NamedTuple):
    """Front k has the unknowns `unknown[start[k]:start[k + 1]]`, the first `own[k]` its bus's.

    `into` gives the place of each of the others in front `parent[k]`, whose children reach no
    further than its first `span` places. `[[D, H], [T, .]]` starts at `factors[offset[k]]`.
    """

    own: np.ndarray
    start: np.ndarray
    unknown: np.ndarray
    parent: np.ndarray
    into: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    factors: np.ndarray
    has_children: np.ndarray


class BusElimination:
    """The factors of `matrix`, whose unknowns lie on the buses numbered in `bus`.

    `roots` are eliminated last. The unknowns of each of `rows` are made to share a front.
    """

    def __init__(
        self, matrix: sparse.csr_array, bus: np.ndarray, roots: np.ndarray, rows: sparse.csr_array
    ) -> None:
        size = len(bus)
        on_bus = sparse.csr_array((np.ones(size), (np.arange(size), bus)))
        touched = abs(rows) @ on_bus
        joined = sparse.csr_array(on_bus.T @ abs(matrix) @ on_bus + touched.T @ touched)
        order = _leaves_first(joined, roots)
        later, parent = _filled(sparse.csr_array(sparse.triu((joined + joined.T)[order][:, order])))
        self.front_of = np.argsort(order)[bus]
        by_rank = np.argsort(self.front_of, kind="stable")
        rank = np.argsort(by_rank)
        members = later @ sparse.csr_array((np.ones(size), (self.front_of, rank)))
        members.sort_indices()
        start, width = members.indptr.astype(np.int64), np.diff(members.indptr).astype(np.int64)
        offset = np.append(0, np.cumsum(width**2))
        if offset[-1] > _MAX_ENTRIES:
            raise Unproved("the network has too many loops for the proof's memory")
        front = np.repeat(np.arange(len(order)), width)
        keys = front * size + members.indices

        def place(fronts: np.ndarray, ranks: np.ndarray) -> np.ndarray:
            return np.searchsorted(keys, fronts * size + ranks) - start[fronts]

        own = np.bincount(self.front_of)
        passed = np.flatnonzero(np.arange(len(keys)) - start[front] >= own[front])
        into, span = np.full(len(keys), -1), own.copy()
        into[passed] = place(parent[front[passed]], members.indices[passed])
        np.maximum.at(span, parent[front[passed]], into[passed] + 1)
        entries = matrix.tocoo()
        home = np.minimum(self.front_of[entries.row], self.front_of[entries.col])
        at = offset[home] + place(home, rank[entries.row]) * width[home]
        factors = np.bincount(at + place(home, rank[entries.col]), entries.data, offset[-1])
        unknown = by_rank[members.indices]
        is_parent = np.isin(np.arange(len(own)), parent)
        self.fronts = Fronts(own, start, unknown, parent, into, span, offset, factors, is_parent)
        self._widest = int(own.max())
        _eliminate(self.fronts, np.empty((2, width.max(), max(width.max(), 2 * self._widest))))
        if not np.isfinite(factors).all():
            raise Unproved("the power flow's Jacobian is singular")

    def solve(self, right: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """The solution for each column of `right`."""
        values = np.array(right, dtype=float, order="C")
        _solve(self.fronts, values, transposed, np.empty((self._widest, values.shape[1])))
        return values


def _leaves_first(joined: sparse.csr_array, roots: np.ndarray) -> np.ndarray:
    count = joined.shape[0]
    tie = sparse.csr_array((np.ones(len(roots)), (0 * roots, roots)), shape=(1, count))
    graph = sparse.block_array([[joined, tie.T], [tie, None]], format="csr")
    reached = breadth_first_order(graph, count, directed=False, return_predecessors=False)
    return np.append(np.setdiff1d(np.arange(count), reached), reached[:0:-1])


def _filled(upper: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The buses of each front, with the fill that loops cause, and the next bus among them."""
    count, beyond = upper.shape[0], sparse.triu(upper, 1, format="csr")
    beyond.sort_indices()
    ends, listed = beyond.indptr, beyond.indices
    # Only a front with several later buses passes any on, so a radial feeder has nothing to do.
    waiting, passed = np.flatnonzero(np.diff(ends) > 1).tolist(), dict[int, set[int]]()
    while waiting:
        k = heappop(waiting)
        buses = passed.get(k, set()).union(listed[ends[k] : ends[k + 1]].tolist())
        first = min(buses)
        if len(buses) > 1:
            if first not in passed and ends[first + 1] - ends[first] <= 1:
                heappush(waiting, first)
            passed.setdefault(first, set()).update(buses - {first})
    pairs = np.array([(k, bus) for k, buses in passed.items() for bus in buses], int).reshape(-1, 2)
    later = abs(beyond) + sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), upper.shape)
    later.sort_indices()
    parent = np.where(np.diff(later.indptr), np.append(later.indices, 0)[later.indptr[:-1]], -1)
    return (later + sparse.eye_array(count, format="csr")).sign(), parent.astype(np.int64)


@compiled
def _eliminate(f: Fronts, work: np.ndarray) -> None:
    values, given, inverse = f.factors, work[0], work[1]
    for k in range(len(f.own)):
        own, first, at = f.own[k], f.start[k], f.offset[k]
        n = f.start[k + 1] - first
        for i in range(n):
            for j in range(n):
                given[i, j] = values[at + i * n + j]
        _invert(given, own, inverse)
        for i in range(own):
            for j in range(own):
                values[at + i * n + j] = inverse[i, own + j]
            for j in range(own, n):
                held = passed = 0.0
                for m in range(own):
                    held -= inverse[i, own + m] * given[m, j]
                    passed -= given[j, m] * inverse[m, own + i]
                values[at + i * n + j], values[at + j * n + i] = held, passed
        up = f.parent[k]
        for i in range(own, n):
            row = f.offset[up] + f.into[first + i] * (f.start[up + 1] - f.start[up])
            for j in range(own, n):
                rest = given[i, j]
                for m in range(own):
                    rest += given[i, m] * values[at + m * n + j]
                values[row + f.into[first + j]] += rest


@inner
def _invert(matrix: np.ndarray, n: int, out: np.ndarray) -> None:
    """The inverse of the leading n by n block, into columns n on, with partial pivoting."""
    for i in range(n):
        for j in range(n):
            out[i, j], out[i, n + j] = matrix[i, j], 1.0 * (i == j)
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if abs(out[i, k]) > abs(out[best, k]):
                best = i
        for j in range(2 * n):
            out[k, j], out[best, j] = out[best, j], out[k, j]
        for i in range(k + 1, n):
            factor = out[i, k] / out[k, k]
            for j in range(k, 2 * n):
                out[i, j] -= factor * out[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(n, 2 * n):
            for i in range(k + 1, n):
                out[k, j] -= out[k, i] * out[i, j]
            out[k, j] /= out[k, k]


@compiled
def _solve(f: Fronts, x: np.ndarray, transposed: bool, solved: np.ndarray) -> None:
    columns, factors, unknown = x.shape[1], f.factors, f.unknown
    for k in range(len(f.own)):
        first, n = f.start[k], f.start[k + 1] - f.start[k]
        down, along = (1, n) if transposed else (n, 1)
        for i in range(f.own[k], n):
            for j in range(f.own[k]):
                factor = factors[f.offset[k] + i * down + j * along]
                to, of = unknown[first + i], unknown[first + j]
                for c in range(columns):
                    x[to, c] += factor * x[of, c]
    for k in range(len(f.own) - 1, -1, -1):
        first, n = f.start[k], f.start[k + 1] - f.start[k]
        down, along = (1, n) if transposed else (n, 1)
        for i in range(f.own[k]):
            for c in range(columns):
                solved[i, c] = 0.0
            for j in range(n):
                factor, of = factors[f.offset[k] + i * down + j * along], unknown[first + j]
                for c in range(columns):
                    solved[i, c] += factor * x[of, c]
        for i in range(f.own[k]):
            for c in range(columns):
                x[unknown[first + i], c] = solved[i, c]
