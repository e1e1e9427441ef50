"""How far the legs' voltages really swing over a set, and where its power flow collapses."""

import numpy as np

from feederproof.study.corners import load_phases
from feederproof.validation.evaluator import LimitEvaluator
from feederproof.validation.proof.anchors import central_rows
from feederproof.validation.proof.errors import Unsolved
from feederproof.validation.proof.linearisation import Linearisation
from feederproof.validation.proof.powers import PowerSet

_ROWS = 16
_TOLERANCE = 1e-7
_WAY = 10  # steps from the centre to a loading with no solution


def swings(evaluator: LimitEvaluator, model: Linearisation) -> np.ndarray:
    """The least and most of the legs' rows, at the loadings that move a few of them most."""
    rows = model.relative[central_rows(model, model.relative, _ROWS)]
    gains = model.by_parameter.T @ model.solve(rows.T.toarray(), transposed=True)
    parameters = model.powers.worst(np.hstack([-gains, gains]))
    moved = _solved(evaluator, model.powers, parameters) - model.voltage[:, None]
    unsolved = ~np.isfinite(moved).all(axis=0)
    if unsolved.any():
        linear = model.solve(model.by_parameter @ (parameters.T - model.powers.centre).T)
        sag = np.where(unsolved, (model.relative @ linear)[::2].min(axis=0), np.inf)
        raise _collapse(evaluator, model.powers, parameters[:, [sag.argmin()]])
    seen = model.relative @ np.stack([moved.real, moved.imag], axis=1).reshape(-1, len(unsolved))
    return np.array([seen.min(axis=1), seen.max(axis=1)])


def _solved(evaluator: LimitEvaluator, powers: PowerSet, parameters: np.ndarray) -> np.ndarray:
    points = powers.points(parameters)
    flow = evaluator.ac.solve(points.load, points.der_kva, points.angle, tolerance=_TOLERANCE)
    return flow.voltage


def _collapse(evaluator: LimitEvaluator, powers: PowerSet, parameters: np.ndarray) -> Unsolved:
    """Name the loading by its phases, and say how far towards it there is a solution."""
    point, centre, shares = (
        powers.points(parameters),
        powers.centre[:, None],
        np.arange(_WAY) / _WAY,
    )
    voltage = _solved(evaluator, powers, centre + (parameters - centre) * shares)
    last = int(np.append(np.isfinite(voltage).all(axis=0), False).argmin()) - 1
    loads, phase = evaluator.network.loads, load_phases(evaluator.network)
    fed = [load.terminal.bus in evaluator.circuit.buses for load in loads]
    kva = abs(evaluator.circuit.load_kva) * fed
    by_phase = [
        f"{np.average(point.load[on, 0], weights=kva[on]):.0%} on phase {number}"
        for number in (1, 2, 3)
        if kva[on := phase == number].any()
    ]
    text = "the power flow finds no solution at a loading of the set"
    text += f", with the load at {', '.join(by_phase)}" * bool(by_phase)
    lowest = abs(evaluator.voltages.matrix @ voltage[:, last])
    if last > 0 and len(lowest):
        text += f"; {shares[last]:.0%} of the way there, a voltage is at {lowest.min():.2f} pu"
    return Unsolved(text, point)
