"""An enclosure for a set over which the voltages swing widely, as they do near collapse.

The sweep lets every remainder take its worst value on its own, and near collapse that feeds back
without end. Here the anchors are bounded by the Lagrangian, which ties each remainder to its leg's
voltage. Only the rests are bounded term by term.

Those bounds hold for the solutions inside the boxes, not for the boxes' image. So existence rests
on Leray and Schauder's theorem in place of Brouwer's. Scale every excess current by `t`. At `t = 0`
the one solution is inside the boxes. If for `0 <= t <= 1` none lies on their boundary, then one is
inside at `t = 1`. Each bound is of a sum that is linear in `t`, so the two ends suffice.
"""

import math

import numpy as np
from scipy import sparse

from feederproof.validation.proof.anchors import Anchors
from feederproof.validation.proof.enclosure import RELATIVE, UNSETTLED, Enclosure, common
from feederproof.validation.proof.envelopes import EnvelopeLagrangian
from feederproof.validation.proof.errors import Unproved
from feederproof.validation.proof.lagrangian import BATCH
from feederproof.validation.proof.linearisation import Linearisation

_ATTEMPTS = 8
_CONTRACTIONS = 3
_SETTLED = 0.01  # a contraction that gains less than this share of the boxes' width is the last
_FIRST_SPARE, _SPARE = 0.12, 0.02  # of a box's width
_EFFORT_PER_ANCHOR, _LEAST_ANCHORS, _MOST_ANCHORS = 16, 16, 256
_WORK = 200_000  # unknowns times legs, for each unit of effort
_OUTWARD = np.array([[-1.0], [1.0]])


class WideEnclosure(Enclosure):
    """`seen` has the least and most of the legs' rows in some power flows of the set."""

    prices = EnvelopeLagrangian

    def __init__(
        self, model: Linearisation, rows: sparse.csr_array, seen: np.ndarray, effort: int
    ) -> None:
        needed = math.ceil(len(model.mismatch) * len(model.legs) / _WORK)
        if effort < needed:
            advice = f"on a feeder so large that takes a validation.proof_effort of {needed:,}"
            raise Unproved(f"the loads' voltages swing widely, and {advice}")
        self._seen = seen
        self._count = min(max(effort // _EFFORT_PER_ANCHOR, _LEAST_ANCHORS), _MOST_ANCHORS)
        super().__init__(model, rows, thorough=False)

    def _enclosed(self) -> np.ndarray:
        model, first = self.model, self.first
        self._anchors = anchors = Anchors(model, self.rows, self._count)
        self._linear_rests = anchors.spread(self.rows, model.by_parameter, model.powers.radius)
        # Every box holds the solution at `t = 0`, and with that has some width.
        start = model.relative @ self._offset + self.allowance[:first] * _OUTWARD
        boxes, before = self._never_touched(start)
        for _ in range(_CONTRACTIONS):
            if abs(boxes - before).mean() < _SETTLED * (boxes[1] - boxes[0]).mean():
                break
            inside = self._solutions(boxes, model.relative)[1]
            boxes, before = _joined(common(boxes, inside), start), boxes
        bounds = self._solutions(boxes, self.rows)[1]
        bounds[:, :first] = _joined(common(boxes, bounds[:, :first]), start)
        return bounds

    def _never_touched(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Boxes that hold a solution; and wider ones, whose boundary none touches at any `t`."""
        trial = _joined(self._seen, start)
        trial += _FIRST_SPARE * (trial[1] - trial[0]) * _OUTWARD
        for _ in range(_ATTEMPTS):
            at_any, at_one = (
                _joined(b, start) for b in self._solutions(trial, self.model.relative)
            )
            beyond = (at_any - trial) * _OUTWARD
            if (beyond < 0).all():
                return at_one, trial
            spare = np.maximum(beyond, 0) / 2 + _SPARE * (at_any[1] - at_any[0])
            trial = _joined(trial, at_any + spare * _OUTWARD)
        raise Unproved(UNSETTLED)

    def _solutions(self, boxes: np.ndarray, rows: sparse.csr_array) -> list[np.ndarray]:
        """Bounds on the first rows, over the solutions in the boxes: at any `t`, and at 1.

        Those at any `t` are still to be joined with the solution at `t = 0`.
        """
        anchors, count = self._anchors, rows.shape[0]
        swept, rests = self._image(boxes, self._all, self.rows)[:, :count], self._rests(boxes, rows)
        lagrangian, aims = self.lagrangian(boxes), sparse.vstack([-anchors.rows, anchors.rows]).T
        batches = (aims.tocsc()[:, k : k + BATCH] for k in range(0, aims.shape[1], BATCH))
        found = [lagrangian.highest(batch.toarray(order="C")) for batch in batches]
        at_one, at_zero = np.hstack([(each.bound, each.no_excess) for each in found])
        scale, bounds = anchors.scale[:count], []
        for ends in (np.maximum(at_zero, at_one), at_one):
            sides = ends.reshape(2, -1) + self.allowance[anchors.chosen]
            sides = sides[:, anchors.of[:count]] * _OUTWARD * scale
            anchored = np.where(scale > 0, sides, sides[::-1]) + rests
            bounds.append(common(swept, np.where(np.isfinite(anchored), anchored, swept)))
        return bounds

    def _rests(self, boxes: np.ndarray, rows: sparse.csr_array) -> np.ndarray:
        """Bounds on those rows' rests at any `t`, while the legs keep to the boxes."""
        anchors, count = self._anchors, rows.shape[0]
        shift, half = self._remainders(boxes)
        moved = np.column_stack([self._offset, self._offset + shift])
        at_zero, middle = anchors.rests(rows, moved).T
        spread = self._linear_rests[:count] + anchors.spread(rows, self._sides, half)
        at_one = middle + spread * (1 + RELATIVE) * _OUTWARD
        return _joined(at_one, np.array([at_zero, at_zero])) + self.allowance[:count] * _OUTWARD


def _joined(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])])
