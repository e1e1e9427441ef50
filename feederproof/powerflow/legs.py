"""Loads and DERs as legs: a power between two nodes that may follow the voltage across them."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from feederproof.network import Bus, Device, LoadModel, Node

_Z, _I, _P = (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)
# Shares of impedance, current and power by load model: P, Q inside the band, Q outside it.
_SHARES = {
    1: (_P, _P, _P), 2: (_Z, _Z, _Z), 3: (_P, _Z, _P), 4: (_P, _P, _P),
    5: (_I, _I, _I), 6: (_P, _P, _Z), 7: (_P, _Z, _Z),
}  # fmt: skip
_ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))[:, None, None]


class Legs:
    """The legs of some devices, on the nodes of `index`. Voltages and currents are in pu.

    `incidence` gives the voltage across each leg, and `shares` spreads a device's power over its
    legs. Devices on buses outside the index have no legs.
    """

    def __init__(
        self, devices: Sequence[Device], index: Mapping[Node, int], buses: Mapping[str, Bus]
    ) -> None:
        entries, owners, nominal = [], list[int](), []
        for number, device in enumerate(devices):
            bus = device.terminal.bus
            if not any((bus, node) in index for node in device.terminal.nodes):
                continue
            phasors = buses[bus].phasors
            for start, end in device.legs:
                ends = ((index.get((bus, start)), 1.0), (index.get((bus, end)), -1.0))
                entries += [(len(owners), node, sign) for node, sign in ends if node is not None]
                nominal.append(phasors.get(start, 0j) - phasors.get(end, 0j))
                owners.append(number)
        count = len(owners)
        self.owner = np.array(owners, dtype=int)
        self.nominal = np.array(nominal, dtype=complex)
        self.incidence = from_entries(entries, (count, len(index)))
        mine = [devices[number] for number in owners]
        spread = [(k, owners[k], 1 / device.phases) for k, device in enumerate(mine)]
        self.shares = from_entries(spread, (count, len(devices)))
        self.rated = np.array([d.leg_kv / buses[d.terminal.bus].base_kv for d in mine])
        self._describe([device.model for device in mine])

    def _describe(self, models: list[LoadModel]) -> None:
        distinct = {model: k for k, model in enumerate(dict.fromkeys(models))}
        table = np.array([_coefficients(model) for model in distinct]).reshape(-1, 16)
        self._table = table[[distinct[model] for model in models]]
        self._dependent = np.flatnonzero([model.number != 1 for model in models])
        self._band = (self._table[:, 11:13] * self.rated[:, None]).T[:, :, None] ** 2
        self._balanced = np.flatnonzero([m.balanced_current for m in models]).reshape(-1, 3).T

    def current(self, power: np.ndarray, across: np.ndarray) -> np.ndarray:
        """The current that each leg draws, given its power at rated voltage (legs by samples)."""
        if self._balanced.size:
            across = across.copy()
            across[self._balanced] = (across[self._balanced] / _ROTATION).mean(axis=0) * _ROTATION
        squared = across.real**2 + across.imag**2
        squared += 1e-30
        drawn = power.conj()
        rows = self._dependent
        if rows.size:
            p, q = _inside(self._table[rows, :, None], squared[rows] / self.rated[rows, None] ** 2)
            drawn.real[rows] *= p
            drawn.imag[rows] *= q
        outside = (squared <= self._band[0]) | (squared > self._band[1])
        if outside.any():
            at = np.nonzero(outside)
            p, q = _outside(self._table[at[0]].T, np.sqrt(squared[at]) / self.rated[at[0]])
            drawn[at] = power.real[at] * p - 1j * power.imag[at] * q
        drawn *= across
        drawn *= 1 / squared
        return drawn

    def at_nominal_voltage(self, power: np.ndarray) -> np.ndarray:
        """The power that each leg draws with its bus at 1 pu; legs on a dead phase draw none."""
        across = np.broadcast_to(self.nominal[:, None], power.shape)
        return across * self.current(power, across).conj()


def from_entries(entries: Sequence[tuple], shape: tuple[int, int]) -> sparse.csr_array:
    """A sparse matrix from (row, column, value) triples."""
    rows, columns, values = zip(*entries, strict=True) if entries else ((), (), ())
    at = (np.array(rows, dtype=int), np.array(columns, dtype=int))
    return sparse.csr_array((np.array(values), at), shape=shape)


def _coefficients(model: LoadModel) -> tuple[float, ...]:
    zipv = (*model.zipv, *[0.0] * 7)
    p, q, q_outside = _SHARES.get(model.number, (zipv[:3], zipv[3:6], zipv[3:6]))
    exponents = model.exponents if model.number == 4 else (0.0, 0.0)
    vlow = 0.0 if model.number in (6, 7) else min(model.vlow_pu, model.vmin_pu - 1e-9)
    band = (max(model.vmin_pu, 1e-6), model.vmax_pu, vlow)
    return (*p, *q, *q_outside, *exponents, *band, zipv[6], float(model.limit_current))


def _inside(table: np.ndarray, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    c, v = table.transpose(1, 0, 2), np.sqrt(squared)
    p = c[0] * squared + c[1] * v + c[2]
    q = c[3] * squared + c[4] * v + c[5]
    rows = np.flatnonzero((c[9] != 0) | (c[10] != 0))
    p[rows], q[rows] = v[rows] ** c[9, rows], v[rows] ** c[10, rows]
    if c[14].any():
        alive = _drop_out(v, c[14])
        return p * alive, q * alive
    return p, q


def _outside(c: np.ndarray, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """OpenDSS's rule: an impedance above the band, and a straight current ramp below it."""
    vmin, vmax, vlow = c[11:14]
    ramp = np.clip((v - vlow) / (vmin - vlow), 0, None)
    floor = np.minimum(v, vlow)
    high = v > vmax
    as_current = np.where(high, v / vmax, floor + (1 - vlow) * ramp)
    as_power = np.where(high, v / vmax**2, floor + (1 / vmin - vlow) * ramp)
    as_power = np.where((c[15] > 0) & ~high, 1 / vmin, as_power)
    scale = v * np.where(v > vlow, _drop_out(v, c[14]), 1.0)
    p = c[0] * v + c[1] * as_current + c[2] * as_power
    q = c[6] * v + c[7] * as_current + c[8] * as_power
    return p * scale, q * scale


def _drop_out(v: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
    return np.where(cutoff > 0, 0.5 * (1 + np.tanh(500 * (v - cutoff))), 1.0)
