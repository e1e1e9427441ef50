"""Boxes around the legs' voltages that hold a solution for every loading, by Brouwer's theorem."""

import numpy as np
from scipy import sparse

from feederproof.validation.proof.envelopes import EnvelopeLagrangian
from feederproof.validation.proof.errors import Unproved
from feederproof.validation.proof.lagrangian import Lagrangian
from feederproof.validation.proof.linearisation import Linearisation
from feederproof.validation.proof.powers import AffineImage
from feederproof.validation.proof.sweep import FrontRows, by_front, reach

_LINEAR_ELLIPSOIDS = 12
_REMAINDER_ELLIPSOIDS = 6  # and twice as many where a leg's voltage moves by more than
_FAR = 0.04
_SWEEP_LOSS = 0.08  # of a linear range, as measured on public feeders
# Unknowns times zones, up to which the linear part is summed exactly and not swept.
_EXACT_BOX, _EXACT_OTHER, _EXACT_THOROUGH = 100_000, 10_000_000, 45_000_000
_CHUNK = 200_000  # entries
_COLUMNS = 64
_ATTEMPTS = 25
_CONTRACTIONS = 4
_SETTLED = 1e-3  # a contraction that gains less than this share of a leg's voltage is the last
# The allowance for rounding: in the row's own unit, as a share of its range, and in multiples of
# the errors that the probes measure.
ABSOLUTE, RELATIVE, _SAFETY = 1e-7, 1e-5, 10
_ILL_CONDITIONED = 1e-3
UNSETTLED = "the bounds on the loads' voltages do not settle"


class Enclosure:
    """For every loading there is a solution with `low <= rows @ dv <= high`.

    `rows` are the legs' `e`, then the given ones. `allowance` is what was added for rounding, and
    `doubt` estimates how much too wide each row's bounds may be. `feedback` is the most that the
    remainders add to a leg's box.
    """

    prices = Lagrangian

    def __init__(self, model: Linearisation, rows: sparse.csr_array, thorough: bool) -> None:
        self.model, self.first = model, model.relative.shape[0]
        self.rows = sparse.vstack([model.relative, rows], format="csr")
        elimination, legs = model.elimination, model.legs
        self._all = by_front(elimination, self.rows)
        self._parameters = by_front(elimination, sparse.csr_array(model.by_parameter.T))
        self._sides = sparse.hstack([model.injected(legs.axis), model.injected(1j * legs.axis)])
        self._by_side = by_front(elimination, sparse.csr_array(self._sides.T))
        most = _EXACT_THOROUGH if thorough else _EXACT_BOX if model.powers.is_box else _EXACT_OTHER
        images, ways = model.powers.images, 1 if model.powers.is_symmetric else 2
        swept = len(model.mismatch) * images[0].up.shape[1] * ways * len(images) > most
        ends = np.vstack([self._swept_range()] if swept else [*map(self._exact_range, images)])
        low, high = ends.min(axis=0), ends.max(axis=0)
        self.allowance = ABSOLUTE + RELATIVE * (high - low) + self._rounding()
        self._offset = model.solve(model.mismatch[:, None])[:, 0]
        offset = self.rows @ self._offset
        self._linear = np.array([low - self.allowance, high + self.allowance]) + offset
        self.low, self.high = bounds = self._enclosed()
        added = abs(bounds - self._linear).max(axis=0)
        self.doubt = added + _SWEEP_LOSS * swept * (high - low)
        self.feedback = float(added[: self.first].max(initial=0))

    def lagrangian(self, boxes: np.ndarray | None = None) -> Lagrangian:
        """What bounds a row sharply, over the solutions in these boxes or the enclosure's own."""
        boxes = np.array([self.low, self.high])[:, : self.first] if boxes is None else boxes
        sectors = self.model.legs.sectors(*boxes.reshape(2, -1, 2))
        kind = EnvelopeLagrangian if sectors.has_kinks else self.prices
        return kind(self.model, boxes, sectors, self._node_reach(boxes))

    def _node_reach(self, boxes: np.ndarray) -> np.ndarray:
        """A coarse bound on each entry of `dv`, with which a residual is charged."""
        model = self.model
        nodes = by_front(model.elimination, sparse.eye_array(len(model.mismatch), format="csr"))
        linear = reach(model.elimination, self._parameters, model.powers.radius, nodes, 1)
        shift, spread = self._nonlinear(boxes, nodes, 1)
        return linear + spread + abs(shift) + abs(self._offset)

    def _enclosed(self) -> np.ndarray:
        return self._contracted(self._self_mapped())

    def _self_mapped(self) -> np.ndarray:
        """The image of boxes that the fixed-point map sends into themselves."""
        linear = self._linear[:, : self.first]
        rows = by_front(self.model.elimination, self.model.relative)
        largest = abs(linear).max(axis=0).reshape(-1, 2).max(axis=1).repeat(2)
        share = min(0.05 + 3 * largest.max(initial=0), 0.15)
        trial = linear + share * largest * np.array([[-1], [1]])
        for _ in range(_ATTEMPTS):
            image = self._image(trial, rows, self.model.relative)
            if ((image[0] >= trial[0]) & (image[1] <= trial[1])).all():
                return image
            # Overshoot the image a little, or the trials would only creep up to the fixed point.
            grown = np.maximum([trial[0] - image[0], image[1] - trial[1]], 0).max(axis=0)
            spare = grown / 2 + 0.02 * abs(image - linear).max(axis=0)
            trial = np.array(
                [np.minimum(trial[0], image[0] - spare), np.maximum(trial[1], image[1] + spare)]
            )
        raise Unproved(UNSETTLED)

    def _contracted(self, boxes: np.ndarray) -> np.ndarray:
        """A fixed point in some boxes lies in their image too."""
        rows = by_front(self.model.elimination, self.model.relative)
        for _ in range(_CONTRACTIONS):
            # What a pass can gain is of the order of the remainder's own effect on itself.
            effect = abs(boxes - self._linear[:, : self.first]).max(initial=0)
            if effect < 10 * _SETTLED:
                break
            boxes, before = common(boxes, self._image(boxes, rows, self.model.relative)), boxes
            if abs(boxes - before).max() < _SETTLED:
                break
        bounds = self._image(boxes, self._all, self.rows)
        bounds[:, : self.first] = common(boxes, bounds[:, : self.first])
        return bounds

    def _image(self, boxes: np.ndarray, grouped: FrontRows, rows: sparse.csr_array) -> np.ndarray:
        far = abs(boxes).max(initial=0) > _FAR
        shift, spread = self._nonlinear(boxes, grouped, _REMAINDER_ELLIPSOIDS * (1 + int(far)))
        spread *= 1 + RELATIVE
        image = self._linear[:, : len(spread)] + rows @ shift + [-spread, spread]
        if not np.isfinite(image).all():
            raise Unproved("the network's equations are too ill-conditioned")
        return image

    def _nonlinear(
        self, boxes: np.ndarray, rows: FrontRows, ellipsoids: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """What the remainders add while the legs keep to their boxes: to `dv`, and about that."""
        shift, half = self._remainders(boxes)
        return shift, reach(self.model.elimination, self._by_side, half, rows, ellipsoids)

    def _remainders(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `dv` for the centres of the remainders' boxes, and their half-widths by `_sides`."""
        model = self.model
        centre, half = model.legs.remainders(model.legs.sectors(*boxes.reshape(2, -1, 2)))
        return model.solve((model.inject @ centre.view(float))[:, None])[:, 0], half.T.ravel()

    def _swept_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds on each row if the legs had no remainder, and each parameter moved on its own."""
        model, radius = self.model, self.model.powers.radius
        spread = reach(model.elimination, self._parameters, radius, self._all, _LINEAR_ELLIPSOIDS)
        return -spread, spread

    def _exact_range(self, image: AffineImage) -> tuple[np.ndarray, np.ndarray]:
        """The least and most of each row if the legs had no remainder."""
        model, powers = self.model, self.model.powers
        size, zones = len(model.mismatch), image.up.shape[1]
        moves = [image.up, image.down][: 1 if powers.is_symmetric else 2]
        responses = np.empty((len(moves), size, zones))
        for response, move in zip(responses, moves, strict=True):
            currents = sparse.csc_array(model.by_parameter @ move)
            for k in range(0, zones, _COLUMNS):
                part = np.s_[:, k : k + _COLUMNS]
                response[part] = model.solve(currents[part].toarray(order="C"))
        step = _CHUNK // max(zones, 1) + 1
        parts = (self.rows[k : k + step] for k in range(0, self.rows.shape[0], step))
        fall, rise = np.hstack([powers.extent(*(part @ r for r in responses)) for part in parts])
        nominal = model.solve(model.by_parameter @ (image.nominal - powers.centre)[:, None])
        middle = self.rows @ nominal[:, 0]
        return middle - fall, middle + rise

    def _rounding(self) -> np.ndarray:
        """The error in each row, measured: by the residuals of solves with the factors that the
        sweep uses, and by the response to noise as large as the rounding of `Y v`."""
        model, rng = self.model, np.random.default_rng(0)
        size, volts = np.finfo(float).eps, abs(model.voltage).repeat(2)
        signs = rng.choice([-1.0, 1.0], (len(model.powers.radius), 4))
        signs[:, 0] = 1
        probes = model.by_parameter @ (signs * model.powers.radius[:, None])
        residual = probes - model.jacobian @ model.solve(probes)
        noise = size * (abs(model.jacobian) @ volts)[:, None] * rng.normal(size=residual.shape)
        errors = abs(self.rows @ model.solve(np.hstack([residual, noise]))).max(axis=1)
        found = _SAFETY * (errors + size * (abs(self.rows) @ volts))
        if not (found[: self.first] < _ILL_CONDITIONED).all():
            raise Unproved("the network's equations are too ill-conditioned")
        return found


def common(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
