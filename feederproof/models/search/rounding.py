"""Round a step of tuning to whole taps and banks, on a linear program that is solved many times."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import highspy
import numpy as np
from scipy import sparse

_WHOLE = 0.01


class LinearProgram(NamedTuple):
    """The least `cost @ x` with `low <= x <= high` and `rows @ x <= upper`."""

    cost: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rows: sparse.csr_array
    upper: np.ndarray


def whole_values(program: LinearProgram, x: np.ndarray, steps: Iterable[int]) -> dict[int, int]:
    """Fix each of these variables in turn at the better of its two whole values, from optimum `x`.

    The simplex method goes on from its last answer, where a cone solver would start afresh.
    """
    solver, rows, found = highspy.Highs(), program.rows, dict[int, int]()
    solver.setOptionValue("output_flag", False)
    solver.setOptionValue("presolve", "off")
    solver.addVars(len(x), program.low, program.high)
    solver.changeColsCost(len(x), np.arange(len(x), dtype=np.int32), program.cost)
    lower = np.full(len(program.upper), -np.inf)
    solver.addRows(len(lower), lower, program.upper, rows.nnz, rows.indptr, rows.indices, rows.data)

    def fixed(k: int, value: int) -> tuple[float, int, np.ndarray]:
        solver.changeColBounds(k, value, value)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return math.inf, value, x
        return solver.getObjectiveValue(), value, np.array(solver.getSolution().col_value)

    for k in steps:
        found[k] = near = round(x[k])
        if abs(x[k] - near) > _WHOLE:
            values = near, math.floor(x[k]) + math.ceil(x[k]) - near
            _, found[k], x = min([fixed(k, value) for value in values], key=lambda each: each[0])
        solver.changeColBounds(k, found[k], found[k])
    return found
