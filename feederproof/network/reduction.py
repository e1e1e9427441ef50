"""Simpler forms of a branch's admittance, for formats that have no such element."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import combinations

import numpy as np

from feederproof.network.admittance import admittance
from feederproof.network.components import Branch, Line, Node, Primitive


def series_part(y: np.ndarray) -> np.ndarray | None:
    """The matrix between the two halves of an admittance, if that is all it holds."""
    half = len(y) // 2
    series = y[:half, :half]
    if len(y) % 2 or np.linalg.matrix_rank(series) < half:
        return None
    rest = y - np.kron([[1, -1], [-1, 1]], series)
    return series if abs(rest).max() <= 1e-12 * abs(y).max() else None


def as_line(branch: Branch) -> Line | None:
    """The branch as a line, if it is one or is only a series impedance."""
    if not isinstance(branch, Primitive):
        return branch if isinstance(branch, Line) else None
    y = series_part(branch.y_s)
    if y is None or len(branch.terminals) != 2:
        return None
    same = {field.name: getattr(branch, field.name) for field in fields(branch)}
    del same["y_s"]
    return Line(**same, z_ohm=np.linalg.inv(y), y_shunt_s=0 * y)


def nodal(branch: Branch) -> tuple[list[Node], np.ndarray]:
    """The branch's nodes, ground aside, and its admittance among them."""
    conductors = [(t.bus, node) for t in branch.terminals for node in t.nodes]
    nodes = [node for node in dict.fromkeys(conductors) if node[1]]
    onto = np.array([[conductor == node for node in nodes] for conductor in conductors], float)
    return nodes, onto.T @ admittance(branch) @ onto


def links(branch: Branch) -> Iterator[tuple[Node, Node, complex]]:
    """A reciprocal branch as siemens between pairs of nodes, and from each node to ground."""
    nodes, y = nodal(branch)
    pairs = [(nodes[i], nodes[j], -y[i, j]) for i, j in combinations(range(len(y)), 2)]
    pairs += [(node, (node[0], 0), total) for node, total in zip(nodes, y.sum(axis=1), strict=True)]
    return (pair for pair in pairs if abs(pair[2]) > 1e-14 * abs(y).max())
