"""AC power flow for many samples at once, by fixed-point iteration on one factorisation."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from feederproof.powerflow.circuit import Circuit
from feederproof.powerflow.response import Response

_MAX_ITERATIONS = 200
_CACHE_ENTRIES = 2**15  # legs times samples that are iterated together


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
        self.circuit = circuit
        legs = circuit.legs
        # A leg on a floating node sets that node's voltage, so its admittance goes in the matrix.
        loose = np.array(
            [key not in circuit.fed or not circuit.buses[key[0]].grounded for key in circuit.keys]
        )
        unfed = np.array([key not in circuit.fed for key in circuit.keys])
        stiffened = (legs.incidence @ loose != 0) | (abs(legs.incidence) @ unfed > 0)
        stiffened &= legs.owner < len(circuit.load_kva)
        nominal = circuit.leg_power(None, None)
        self._held = np.flatnonzero(stiffened)
        self._y_held = (nominal.conj() / legs.rated[:, None] ** 2)[self._held]
        held = legs.incidence[self._held]
        y = circuit.y_full + circuit.y_sources + circuit.leak(circuit.fed)
        y += held.T @ sparse.diags_array(self._y_held[:, 0]) @ held
        self._response = Response(y, legs.incidence)
        self._by_emf = self._response.solve((circuit.source_across.T @ circuit.source_y).toarray())
        self._legs_by_emf = legs.incidence @ self._by_emf
        # Every sample starts from the nominal solution.
        self._start_drop = np.zeros_like(nominal)
        start = self._iterate(nominal, self._legs_by_emf @ circuit.emf(None), 1e-6)
        self._start_drop = self._response.legs(np.nan_to_num(start))

    def solve(
        self,
        load: np.ndarray | None = None,
        der_kva: np.ndarray | None = None,
        angle_rad: np.ndarray | None = None,
        *,
        tolerance: float = 1e-9,
    ) -> Flow:
        """Solve each column: load multipliers, DER injections, and turns of the sources' angles."""
        circuit = self.circuit
        power, emf = circuit.leg_power(load, der_kva), circuit.emf(angle_rad)
        unloaded = np.broadcast_to(self._legs_by_emf @ emf, power.shape)
        current = np.empty_like(power)
        step = max(32, _CACHE_ENTRIES // max(1, len(power)))
        for k in range(0, power.shape[1], step):
            part = np.s_[:, k : k + step]
            current[part] = self._iterate(power[part], unloaded[part], tolerance)
        voltage = self._response.nodes(current)
        np.subtract(self._by_emf @ emf, voltage, out=voltage)
        across = circuit.legs.incidence @ voltage
        current[self._held] += self._y_held * across[self._held]
        delivered = (circuit.source_across @ voltage) * circuit.source_current(voltage, emf).conj()
        return Flow(voltage, delivered, across * current.conj())

    def _iterate(self, power: np.ndarray, unloaded: np.ndarray, tolerance: float) -> np.ndarray:
        """Leg currents at the fixed point, less what the matrix already carries."""
        across = unloaded - self._start_drop
        power = np.ascontiguousarray(power)
        with np.errstate(all="ignore"):
            for iteration in range(_MAX_ITERATIONS):
                current = self.circuit.legs.current(power, across)
                current[self._held] -= self._y_held * across[self._held]
                updated = unloaded - self._response.legs(current)
                across -= updated
                moved = abs(across.view(float)).max(axis=0, initial=0).reshape(-1, 2).max(axis=1)
                if not (moved > tolerance).any():
                    break
                # Half steps settle the oscillation of a heavily loaded feeder.
                across = updated if iteration < 30 else updated + across / 2
        current[:, ~(moved <= tolerance)] = np.nan
        return current
