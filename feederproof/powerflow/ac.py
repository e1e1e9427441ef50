"""AC power flow for many samples at once, by fixed-point iteration on one factorisation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederproof.powerflow.circuit import Circuit
from feederproof.powerflow.response import Factors

_MAX_ITERATIONS = 200
_ADJOINT_STEPS = 5
_SHIFT_STEPS = 4
_STEP_PU = 1e-6


@dataclass(frozen=True)
class Flow:
    """A solution with one column for each sample. A sample that did not converge holds NaN.

    `source_mva` is what each source conductor delivers, and `leg_mva` what each leg draws.
    """

    voltage: np.ndarray
    source_mva: np.ndarray
    leg_mva: np.ndarray

    @property
    def converged(self) -> np.ndarray:
        """Which samples have a solution."""
        return np.isfinite(self.source_mva).all(axis=0)

    @property
    def loss_kw(self) -> np.ndarray:
        """The loss in all branches."""
        return (self.source_mva.real.sum(axis=0) - self.leg_mva.real.sum(axis=0)) * 1e3


class AcPowerFlow:
    """The exact power flow of one circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit, legs = circuit, circuit.legs
        nominal = circuit.leg_power(None, None)
        self._held = held_admittance(circuit, nominal)
        y = circuit.y_full + circuit.y_sources + circuit.leak(circuit.fed)
        y += legs.incidence.T @ sparse.diags_array(self._held) @ legs.incidence
        self._factors = Factors.of(y)
        self._by_emf = self._factors.solve((circuit.source_across.T @ circuit.source_y).toarray())
        # Every sample starts from the nominal solution.
        self._guess = np.zeros(len(nominal), dtype=complex)
        drop = self._by_emf @ circuit.emf(None) - self.solve(tolerance=1e-6).voltage
        self._guess = np.nan_to_num(legs.incidence @ drop[:, 0])

    def solve(
        self,
        load: np.ndarray | None = None,
        der_kva: np.ndarray | None = None,
        angle_rad: np.ndarray | None = None,
        *,
        tolerance: float = 1e-9,
    ) -> Flow:
        """Solve each column: load multipliers, DER injections, and turns of the sources' angles."""
        circuit, legs = self.circuit, self.circuit.legs
        power, emf = circuit.leg_power(load, der_kva), circuit.emf(angle_rad)
        voltage = np.empty((len(circuit), power.shape[1]), dtype=complex)
        voltage[:] = self._by_emf @ (emf if (emf != emf[:, :1]).any() else emf[:, :1])
        current = self._factors.iterate(
            legs.table, self._held, power, voltage, tolerance, _MAX_ITERATIONS, guess=self._guess
        )
        delivered = (circuit.source_across @ voltage) * circuit.source_current(voltage, emf).conj()
        return Flow(voltage, delivered, (legs.incidence @ voltage) * current.conj())

    def shift(
        self, drawn: np.ndarray, load: np.ndarray, der_kva: np.ndarray, voltage: np.ndarray
    ) -> np.ndarray:
        """How a solution's voltages move, to first order, with each column of currents `drawn`."""
        (a, b), incidence = self._leg_slopes(load, der_kva, voltage), self.circuit.legs.incidence
        moved = -self._factors.solve(drawn)
        for _ in range(_SHIFT_STEPS):
            across = incidence @ moved
            moved = -self._factors.solve(drawn + incidence.T @ (a * across + b * across.conj()))
        return moved

    def load_slopes(
        self, gradient: sparse.sparray, load: np.ndarray, der_kva: np.ndarray, voltage: np.ndarray
    ) -> np.ndarray:
        """How `Re(gradient @ v)` moves with each load's multiplier at one solution: rows by loads.

        This is the adjoint of the fixed point, so each row takes a few solves, however many loads
        there are. With `di = a du + b conj(du) + dj` for each leg, and Z the impedance among legs,

            adjoint = -(gradient Z)' - Z' (a adjoint + conj(b adjoint)),   slope = Re(adjoint' dj)
        """
        circuit, legs = self.circuit, self.circuit.legs
        (a, b), across = self._leg_slopes(load, der_kva, voltage), legs.incidence @ voltage
        direct = gradient.T.toarray()
        adjoint = np.zeros((len(across), direct.shape[1]), dtype=complex)
        for _ in range(_ADJOINT_STEPS):
            onward = legs.incidence.T @ (a * adjoint + (b * adjoint).conj())
            adjoint = -(legs.incidence @ self._factors.solve(direct + onward, transposed=True))
        per_unit = legs.current(circuit.leg_power(None, np.zeros_like(der_kva)), across)
        return ((legs.shares != 0).T @ (adjoint * per_unit).real)[: len(load)].T

    def _leg_slopes(
        self, load: np.ndarray, der_kva: np.ndarray, voltage: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The columns a and b of `di = a du + b conj(du)`, less what the matrix holds."""
        legs, power = self.circuit.legs, self.circuit.leg_power(load, der_kva)
        across = legs.incidence @ voltage + _STEP_PU * np.array([0, 1, 1j])
        at, real, imag = legs.current(power, across).T[:, :, None]
        a = ((real - at) - 1j * (imag - at)) / (2 * _STEP_PU) - self._held[:, None]
        return a, ((real - at) + 1j * (imag - at)) / (2 * _STEP_PU)


def held_admittance(circuit: Circuit, power: np.ndarray) -> np.ndarray:
    """A load's leg on a floating node sets that node's voltage, so it goes in the matrix."""
    legs, unfed = circuit.legs, ~circuit.is_fed
    is_grounded = np.array([bus.grounded for bus in circuit.buses.values()], dtype=bool)
    loose = unfed | ~is_grounded[circuit.bus_of]
    floats = (legs.incidence @ loose != 0) | (abs(legs.incidence) @ unfed > 0)
    return power[:, 0].conj() / legs.rated**2 * (floats & (legs.owner < len(circuit.load_kva)))
