"""Prove a plan that needs redispatch, by finding one dispatch for every loading: an affine policy.

The DERs follow several signals, each the load of one group. A robust linear program on a tangent
of the power flow proposes the gains, and the proof judges them. What the proof finds beyond the
tangent is added to each limit, and the program is solved again.
"""

from dataclasses import replace

import clarabel
import numpy as np
from scipy import sparse

from feederproof.study.limits import Check
from feederproof.study.load_set import neighbourhoods
from feederproof.study.uncertainty import BudgetSet
from feederproof.validation.controls import Controls, Tangent
from feederproof.validation.evaluator import TOLERANCE, LimitEvaluator
from feederproof.validation.points import Points
from feederproof.validation.proof.state import LOOSE, StateProof, prove_state

_MOST_DERS = 12  # that move; the others keep their dispatch at nominal load
_MOST_SIGNALS = 30
_PROOFS = 5
_PROGRAMS = 24
_ROWS = 24  # half-planes that are added at a time
_MARGIN = 0.02  # weighted, beyond which more is not sought
_HOPELESS = -0.02
_CLEARANCE = 2e-4  # of a follower's kVA, since the circle is met only at `_AIMS`
_AIMS = np.exp(2j * np.pi * np.arange(360) / 360)
_STEP = 1e-3
_SETTINGS = clarabel.DefaultSettings()
_SETTINGS.verbose = False


def prove_redispatched(
    controls: Controls,
    point: Points,
    loads: BudgetSet,
    leeway: np.ndarray | None = None,
    loose: float = LOOSE,
) -> StateProof:
    """The proof under the best policy found. `point` has a good dispatch at nominal load."""
    evaluator = controls.evaluator
    effort = evaluator.case.study.validation.proof_effort
    leeway = np.zeros(len(evaluator.checks)) if leeway is None else leeway
    largest = np.argsort(-evaluator.kva[controls.followers, 0], kind="stable")[:_MOST_DERS]
    program = _PolicyProgram(controls.only(controls.followers[largest].tolist()), point, loads)
    best, least = StateProof("the power flow does not converge at nominal load"), np.inf
    offset = -leeway
    for attempt in range(_PROOFS if program.usable else 0):
        if program.improve(offset) < 0 and attempt:
            break
        start, slopes = program.dispatch()
        proof = prove_state(
            evaluator,
            start,
            loads,
            slopes,
            effort=effort,
            thorough=True,
            leeway=leeway,
            loose=loose,
        )
        if proof.excess is None:
            return best if best.bounds else proof
        if proof.proved:
            return replace(proof, policy=(start, slopes))
        if (worst := (proof.excess * evaluator.weight).max()) < least:
            best, least = proof, worst
        offset = proof.excess - program.excess()[0]
        offset += _CLEARANCE * (~evaluator.soft & (proof.excess > TOLERANCE))
    # Its bounds would be those of a dispatch that breaks limits, which the plan need not use.
    return StateProof(
        f"no affine redispatch was proved; under the best, {best.reason}", hardest=best.hardest
    )


class _PolicyProgram:
    """Check j reads `value[j] + by_signal[j] @ s + by_control[j] @ gains @ (1, s)`.

    A plain check's excess is that reading, and any other's is its size less `radius[j]`.
    """

    def __init__(self, controls: Controls, point: Points, loads: BudgetSet) -> None:
        evaluator, count = controls.evaluator, len(controls.followers)
        self._controls, self._point, self._budget = controls, point, loads.budget
        members = _groups(evaluator, loads)
        self._zones = members.sum(axis=1)
        up, down = ((members @ move).toarray() for move in loads.moves)
        size = abs(evaluator.circuit.load_kva)
        direction = np.where((size * abs(up)).sum(axis=1, keepdims=True) > 0, up, -down)
        weights = size * np.sign(direction)
        self._signal = weights / (weights * direction).sum(axis=1, keepdims=True)
        self._ends = np.array([(self._signal * move).sum(axis=1) for move in (up, down)])
        moved = np.hstack([point.load, point.load + _STEP * direction.T])
        tangents = [
            Tangent.of(evaluator, evaluator.read_ac, point.with_load(moved), _STEP),
            controls.tangent(evaluator.read_ac, point),
        ]
        self._value = np.append(tangents[0].plain, tangents[0].phasors)
        self._by_signal, by_control = (np.vstack([t.plain_slope, t.phasor_slope]) for t in tangents)
        self._radius = np.append(np.zeros(evaluator.plain), np.minimum(evaluator.radius, 1e3))
        self._round = np.arange(len(self._value)) >= evaluator.plain
        self._now = controls.get(point)[:, 0]
        for k, der in enumerate(controls.followers.tolist()):
            row = evaluator.checks.index(Check("kva", evaluator.network.ders[der].name))
            self._value[row], self._round[row] = complex(*self._now[[k, k + count]]), True
            self._radius[row], by_control[row] = 1 - _CLEARANCE, 0
            by_control[row, [k, k + count]] = 1, 1j
        low, high = controls.bounds(point)
        self._free = np.flatnonzero(high - low > 1e-9)
        self._by_control = by_control[:, self._free]
        self.usable = bool(np.isfinite(self._by_signal).all() and np.isfinite(by_control).all())
        self._movable = abs(self._by_control).max(axis=1, initial=0) > 1e-6
        self._gains = np.zeros((len(self._free), len(members.indptr)))
        self._rows: list[tuple[int, complex]] = []
        self._solved = 0

    def dispatch(self) -> tuple[Points, np.ndarray]:
        """The policy's point at nominal load, and its kVA for a unit of each multiplier."""
        controls, gains = self._controls, np.zeros((len(self._now), self._gains.shape[1]))
        gains[self._free] = self._gains
        kw, kvar = np.split(gains[:, 1:] @ self._signal, 2)
        slopes = np.zeros((len(self._point.der_kva), self._signal.shape[1]), dtype=complex)
        slopes[controls.followers] = (kw + 1j * kvar) * controls.evaluator.kva[controls.followers]
        return controls.set(self._point, self._now[:, None] + gains[:, :1]), slopes

    def excess(self) -> tuple[np.ndarray, np.ndarray]:
        """Each check's highest excess over the set, and the direction in which it is reached."""
        centre = self._value + self._by_control @ self._gains[:, 0]
        slopes = self._by_signal + self._by_control @ self._gains[:, 1:]
        aim = np.where(self._round, np.exp(1j * np.angle(centre)), 1)
        found = (centre / aim).real + self._rise((slopes / aim[:, None]).real) - self._radius
        near = abs(centre) + abs(slopes) @ abs(self._ends).max(axis=0) - self._radius
        near = np.where(self._round & self._movable, near, -np.inf)
        for row in np.argsort(-near)[: min(8 * _ROWS, (near > -2 * _MARGIN).sum())]:
            reach = (centre[row] / _AIMS).real + self._rise((slopes[row] / _AIMS[:, None]).real)
            found[row], aim[row] = reach.max() - self._radius[row], _AIMS[reach.argmax()]
        return found, aim

    def improve(self, offset: np.ndarray) -> float:
        """Choose the gains with the widest least margin, which is returned."""
        evaluator, margin = self._controls.evaluator, _MARGIN
        level = evaluator.soft / evaluator.weight  # a follower may sit on its own limits
        stale = bool(self._rows)
        while self._solved < _PROGRAMS:
            excess, aim = self.excess()
            over = np.where(self._movable, excess + offset + level * margin, 0) * evaluator.weight
            order = np.argsort(-over)[: (over > TOLERANCE / 2).sum()].tolist()
            new = [pair for row in order if (pair := (row, complex(aim[row]))) not in self._rows]
            if not (new or stale):
                break
            self._rows += new[:_ROWS]
            margin, stale = self._solve(offset, level), False
            if margin < _HOPELESS:
                break
        return margin if self._solved < _PROGRAMS else -np.inf

    def _rise(self, slopes: np.ndarray) -> np.ndarray:
        """The most that rows with these slopes gain over the set, with a group's zones alike."""
        gains = np.maximum(np.maximum(*(slopes * end for end in self._ends)), 0)
        if self._budget >= self._zones.sum():
            return gains.sum(axis=1)
        order = np.argsort(-gains / self._zones, axis=1)
        zones = self._zones[order]
        shares = np.clip((self._budget - np.cumsum(zones, axis=1) + zones) / zones, 0, 1)
        return (np.take_along_axis(gains, order, axis=1) * shares).sum(axis=1)

    def _solve(self, offset: np.ndarray, level: np.ndarray) -> float:
        """Bertsimas and Sim's counterpart. The variables are the margin, the offsets, the gains,
        each row's price of the budget, and what each group adds to each row beyond that price."""
        rows, aim = (np.array(each) for each in zip(*self._rows, strict=True))
        value, by_signal, by_control = (
            (part[rows].T / aim).T.real for part in (self._value, self._by_signal, self._by_control)
        )
        (count, groups), controls = by_signal.shape, len(self._free)
        each_row, each_pair = sparse.eye_array(count), sparse.eye_array(count * groups)
        budget = min(self._budget, self._zones.sum())
        added = sparse.kron(each_row, np.ones((1, groups)))
        blocks = [
            [level[rows, None], by_control, None, budget * each_row, added],
            [np.ones((1, 1)), None, None, None, None],
            [None, None, None, -each_row, None],
            [None, None, None, None, -each_pair],
        ]
        limits = [
            self._radius[rows] - offset[rows] - value,
            [_MARGIN],
            np.zeros(count * (1 + groups)),
        ]
        for end in self._ends:
            price = sparse.kron(each_row, self._zones[:, None])
            gains = sparse.kron(by_control, sparse.diags_array(end))
            blocks.append([None, None, gains, -price, -each_pair])
            limits.append(-(by_signal * end).ravel())
        matrix = sparse.block_array(
            [[None if b is None else sparse.coo_array(b) for b in line] for line in blocks]
        )
        pull = np.zeros(matrix.shape[1])
        pull[1 : 1 + controls * (1 + groups)] = 1e-4
        solution = clarabel.DefaultSolver(
            sparse.diags(pull, format="csc"),
            -np.eye(1, matrix.shape[1])[0],
            sparse.csc_matrix(matrix),
            np.concatenate(limits),
            [clarabel.NonnegativeConeT(matrix.shape[0])],
            _SETTINGS,
        ).solve()
        self._solved += 1
        x = np.array(solution.x)
        if "Solved" not in str(solution.status) or not np.isfinite(x).all():
            return -np.inf
        self._gains[:, 0] = x[1 : 1 + controls]
        self._gains[:, 1:] = x[1 + controls : 1 + controls * (1 + groups)].reshape(controls, groups)
        return float(x[0])


def _groups(evaluator: LimitEvaluator, loads: BudgetSet) -> sparse.csr_array:
    """Groups by zones: each live zone alone if they are few, or else by island, phase and place."""
    circuit, network = evaluator.circuit, evaluator.network
    live = np.array([load.terminal.bus in circuit.buses for load in network.loads])
    varies = live & (loads.zone >= 0) & (circuit.load_kva != 0)
    zones, first = np.unique(loads.zone[varies], return_index=True)
    group = np.arange(len(zones))
    if len(zones) > _MOST_SIGNALS:
        sample = np.flatnonzero(varies)[first]
        legs = circuit.legs
        square = (legs.shares.T @ legs.nominal**2)[sample]  # the same for both ends of a winding
        phase = np.where(abs(square) > 0.3, np.round(np.angle(square) / (np.pi / 3) + 0.01) % 6, -1)
        island = [circuit.island_of[network.loads[k].terminal.bus] for k in sample]
        kinds = np.unique([island, phase], axis=1, return_inverse=True)[1].ravel()
        place = neighbourhoods(network, varies, max(_MOST_SIGNALS // (kinds.max() + 1), 1))[sample]
        group = np.unique([kinds, place], axis=1, return_inverse=True)[1].ravel()
    shape = (group.max(initial=-1) + 1, loads.zones)
    return sparse.csr_array((np.ones(len(zones)), (group, zones)), shape=shape)
