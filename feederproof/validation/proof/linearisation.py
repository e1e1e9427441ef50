"""The power flow about the centre of a set, exactly, as a Jacobian and the legs' excess currents:

    J dv = mismatch + inject @ excess(m, e),    e = relative @ dv

A complex vector is held as real numbers, each real part followed by its imaginary part.
"""

import numpy as np
from scipy import sparse

from feederproof.powerflow.circuit import Circuit
from feederproof.validation.proof.currents import LegCurrents
from feederproof.validation.proof.elimination import BusElimination
from feederproof.validation.proof.powers import PowerSet


class Linearisation:
    """`voltage` and `emf` are the power flow at the centre. `rows` are to be bounded later.

    `by_parameter` is the current injected for a unit of each parameter, at the centre's voltages.
    """

    def __init__(
        self,
        circuit: Circuit,
        powers: PowerSet,
        voltage: np.ndarray,
        emf: np.ndarray,
        rows: sparse.csr_array,
        span: np.ndarray | None = None,
    ) -> None:
        self.powers, self.voltage = powers, voltage
        self.legs = legs = LegCurrents(circuit, powers, voltage, span)
        angle = legs.across / abs(legs.across)
        self.relative = as_real(sparse.diags_array(1 / legs.across) @ legs.incidence)
        self.inject = as_real(-legs.incidence.T @ sparse.diags_array(angle))
        y = circuit.y_full + circuit.y_sources + circuit.leak(circuit.fed)
        tangent = self.injected(legs.m0 * legs.f1) @ self.relative[0::2]
        tangent += self.injected(legs.m0 * legs.f0 * 1j) @ self.relative[1::2]
        self.jacobian = sparse.csr_array(as_real(y) - tangent)
        supplied = circuit.source_across.T @ (circuit.source_y @ emf)
        drawn = legs.incidence.T @ (angle * legs.m0 * legs.f0)
        self.mismatch = (supplied - y @ voltage - drawn).view(float)
        self.owner = sparse.csr_array(
            (np.ones(len(legs)), (np.arange(len(legs)), legs.parameter)),
            shape=(len(legs), len(powers.centre)),
        )
        self.by_parameter = sparse.csr_array(self.injected(legs.f0) @ self.owner)
        self.by_parameter.sum_duplicates()
        number = {name: k for k, name in enumerate(dict.fromkeys(bus for bus, _ in circuit.keys))}
        bus = np.repeat([number[bus] for bus, _ in circuit.keys], 2)
        roots = np.unique([number[source.terminal.bus] for source in circuit.sources])
        self.elimination = BusElimination(self.jacobian, bus, roots, rows)
        self.solve = self.elimination.solve

    def injected(self, current: np.ndarray) -> sparse.csr_array:
        """A column for each leg: what the nodes receive if it draws this excess current."""
        count = len(current)
        parts = np.ascontiguousarray(current, complex).view(float)
        return self.inject @ sparse.csr_array(
            (parts, np.arange(count).repeat(2), np.arange(2 * count + 1)), shape=(2 * count, count)
        )


def as_real(matrix: sparse.sparray) -> sparse.csr_array:
    """A complex matrix, as it acts on real and imaginary parts."""
    given = sparse.csr_array(matrix, dtype=complex)
    x, y = given.data.real, given.data.imag
    blocks = np.stack([x, -y, y, x], axis=1).reshape(-1, 2, 2)
    shape = (2 * given.shape[0], 2 * given.shape[1])
    return sparse.bsr_array((blocks, given.indices, given.indptr), shape=shape).tocsr()
