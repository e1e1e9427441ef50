"""A small linear program for the cheapest change that keeps some limits, in whole steps or not."""

from collections.abc import Sequence

import highspy
import numpy as np
from scipy import sparse

_SOLVES = 120  # in one search for whole steps
_WHOLE = 1e-6


class LeastChange:
    """`low <= x <= high` and `slopes @ x <= upper`. `prices` are for each rise, and each fall."""

    def __init__(
        self,
        low: np.ndarray,
        high: np.ndarray,
        prices: Sequence[np.ndarray],
        slopes: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self._low, self._high, self._solves = low.astype(float), high.astype(float), 0
        self._every = np.arange(2 * len(low), dtype=np.int32)
        self._solver = solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")
        solver.addVars(len(self._every), *self._bounds())
        solver.changeColsCost(len(self._every), self._every, np.concatenate(prices))
        matrix = sparse.csr_array(np.hstack([slopes, -slopes]))
        sides = np.full(len(upper), -np.inf), upper
        solver.addRows(len(upper), *sides, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)

    def solved(self) -> np.ndarray | None:
        """The cheapest change; None if there is none."""
        self._solves += 1
        self._solver.changeColsBounds(len(self._every), self._every, *self._bounds())
        self._solver.run()
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        return np.subtract(*np.reshape(self._solver.getSolution().col_value, (2, -1)))

    def rounded(self, whole: np.ndarray) -> np.ndarray | None:
        """A change in which these variables are whole, the last of them rounded first.

        This dives, and takes the first that it finds. The solver's own branch and bound spends a
        hundred times as long on a proof that nobody needs.
        """
        if self._solves >= _SOLVES or (x := self.solved()) is None:
            return None
        broken = whole[abs(x[whole] - x[whole].round()) > _WHOLE]
        if not len(broken):
            x[whole] = x[whole].round()
            return x
        k = broken[-1]
        sides = [(self._high, np.floor(x[k])), (self._low, np.ceil(x[k]))]
        for side, value in sorted(sides, key=lambda pair: abs(pair[1] - x[k])):
            before, side[k] = side[k], value
            if (found := self.rounded(whole)) is not None:
                return found
            side[k] = before
        return None

    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the rises, and then of the falls."""
        low, high = self._low, self._high
        return np.append(low, -high).clip(0), np.append(high, -low).clip(0)
