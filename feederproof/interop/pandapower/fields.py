"""The columns of pandapower's tables for our components."""

import math
from typing import Any

import numpy as np

from feederproof.interop.balanced import ideal_ohm
from feederproof.interop.pandapower.devices import VOLTAGE_FACTOR
from feederproof.interop.pandapower.lines import NO_LIMIT_KA
from feederproof.network import Der, Line, Load, Network, Source, Transformer
from feederproof.network.sequences import phase_matrix, sequence_impedances

Fields = dict[str, Any]
# Percent of impedance and of current in P, then in Q, by load model.
_ZIP = {2: (100, 0, 100, 0), 3: (0, 0, 100, 0), 5: (0, 100, 0, 100), 7: (0, 0, 100, 0)}
_OPEN_CORE_PERCENT = 1e7  # our windings have no zero-sequence path through the core


def grid(source: Source, network: Network) -> Fields:
    """An external grid. `runpp` takes it as ideal, whatever its short-circuit power."""
    kv = network.buses[source.terminal.bus].base_kv * math.sqrt(3)
    _, negative, zero = sequence_impedances(source.z_ohm)
    x, x0 = max(negative.imag, 1e-9), max(zero.imag, 1e-9)
    return {
        "vm_pu": abs(source.emf_v[0]) * math.sqrt(3) / 1e3 / (kv or 1.0),
        "va_degree": float(np.angle(source.emf_v[0], deg=True)),
        "slack_weight": 1.0,
        "s_sc_max_mva": VOLTAGE_FACTOR * kv**2 / math.hypot(negative.real, x),
        "rx_max": negative.real / x,
        "x0x_max": x0 / x,
        "r0x0_max": zero.real / x0,
        "in_service": source.enabled,
    }


def is_ideal(source: Source, network: Network) -> bool:
    """Whether a source's positive-sequence impedance is too small to matter."""
    kv = network.buses[source.terminal.bus].base_kv * math.sqrt(3)
    return abs(sequence_impedances(source.z_ohm)[0]) <= 2 * ideal_ohm(kv)


def is_transposed(line: Line) -> bool:
    """Whether sequence values say all there is of a line's impedance."""
    if len(line.z_ohm) != 3:
        return len(line.z_ohm) < 3
    positive, _, zero = sequence_impedances(line.z_ohm)
    return bool(abs(line.z_ohm - phase_matrix(positive, zero)).max() <= 1e-6 * abs(positive))


def line(line: Line, network: Network, is_service: bool) -> Fields:
    """A line. Neutrals are taken as grounded, and the two legs of a service as one conductor."""
    bus, km = network.buses[line.terminals[0].bus], line.length_km or 1.0
    nodes = line.terminals[0].nodes
    live = [k for k, node in enumerate(nodes) if node in bus.phases] or list(range(len(nodes)))
    live_part, legs = np.ix_(live, live), len(live) if is_service else 1
    z1, z0 = _as_three_phase(np.linalg.inv(np.linalg.inv(line.z_ohm)[live_part]) / km)
    y1, y0 = _as_three_phase(
        line.y_shunt_s[live_part] / km / (2e-9 * math.pi * network.frequency_hz)
    )
    z1, z0 = (z1 / legs, z1 / legs) if is_service else (z1, z0)
    # pandapower's start divides by the reactance.
    x1, x0 = (z.imag or 1e-6 * z.real for z in (z1, z0))
    return {
        "length_km": km,
        **{"r_ohm_per_km": z1.real, "x_ohm_per_km": x1, "c_nf_per_km": y1.imag},
        **{"r0_ohm_per_km": z0.real, "x0_ohm_per_km": x0, "c0_nf_per_km": y0.imag},
        **{"g_us_per_km": 0.0, "g0_us_per_km": 0.0, "df": 1.0, "parallel": 1},
        "max_i_ka": min(line.normal_amps * legs / 1e3, NO_LIMIT_KA),
    }


def is_centre_tapped(unit: Transformer) -> bool:
    """Whether two windings of a one-phase unit serve one bus."""
    buses = [terminal.bus for terminal in unit.terminals]
    return unit.phases == 1 and len(buses) == 3 and buses[1] == buses[2]


def transformer(units: list[Transformer], network: Network) -> tuple[str, Fields, dict[str, str]]:
    """The table, the columns and the bus of each side, for one unit or a bank of them."""
    unit = units[0]
    count = 2 if is_centre_tapped(unit) else len(unit.windings)
    buses = [network.buses[terminal.bus] for terminal in unit.terminals[:count]]
    order = sorted(range(count), key=lambda k: -round(buses[k].base_kv, 6))
    sides = dict(zip(("hv", "lv") if count == 2 else ("hv", "mv", "lv"), order, strict=True))
    mva, high = unit.windings[0].kva / 1e3 * 3 / unit.phases, buses[order[0]]
    # Without the taps, a bank turns its bases into each other as its units do.
    kv = [w.kv for w in unit.windings] if unit.phases > 1 else _bank_kv(unit, network)
    taps = np.mean([[w.tap for w in each.windings[:count]] for each in units], axis=0)
    fields: Fields = {f"vn_{side}_kv": kv[k] * taps[k] for side, k in sides.items()}
    no_load = (
        complex(unit.no_load_percent, unit.magnetising_percent)
        * min(len(units) * unit.phases, 3)
        / 3
    )
    fields |= {"pfe_kw": no_load.real * mva * 10, "i0_percent": abs(no_load)}

    def shift(k: int) -> float:
        shared = [n for n in high.phases if n in buses[k].phases and unit.phases > 1][:1]
        turn = [np.angle(high.phasors[n] / buses[k].phasors[n], deg=True) for n in shared]
        return 30.0 * (round(sum(turn) / 30) % 12)

    if count == 3:
        for name, (a, b) in (("hv", (0, 1)), ("mv", (1, 2)), ("lv", (0, 2))):
            z = _short_circuit(unit, order[a], order[b])
            fields |= {f"vk_{name}_percent": abs(z), f"vkr_{name}_percent": z.real}
            fields[f"sn_{name}_mva"] = mva
        fields |= {f"shift_{side}_degree": shift(sides[side]) for side in ("mv", "lv")}
        return "trafo3w", fields, {side: buses[k].name for side, k in sides.items()}
    z = _short_circuit(unit, 0, 1)
    if is_centre_tapped(unit):
        z = (z + _short_circuit(unit, 0, 2)) / 2 - _short_circuit(unit, 1, 2) / 4
    wye = [unit.phases == 1 or unit.windings[k].connection == "wye" for k in order]
    fields |= {
        **{"sn_mva": mva, "vk_percent": abs(z), "vkr_percent": z.real, "parallel": 1},
        **{"vk0_percent": abs(z), "vkr0_percent": z.real, "mag0_rx": 0.0, "si0_hv_partial": 0.9},
        "mag0_percent": _OPEN_CORE_PERCENT,
        "vector_group": ("YN" if wye[0] else "D") + ("yn" if wye[1] else "d"),
        "shift_degree": shift(order[1]),
        "df": 1.0,
    }
    return "trafo", fields, {side: buses[k].name for side, k in sides.items()}


def device(device: Load | Der) -> tuple[str, Fields]:
    """The table and the columns of a three-phase load or DER."""
    power = {"p_mw": device.kw / 1e3, "q_mvar": device.kvar / 1e3}
    if isinstance(device, Load):
        model, keys = device.model, ("z_p", "i_p", "z_q", "i_q")
        shares: Any = _ZIP.get(model.number, (0, 0, 0, 0))
        if model.zipv:
            shares = [100 * model.zipv[k] for k in (0, 1, 3, 4)]
        elif model.number == 4:  # the nearest at 1 pu
            slopes = np.clip(model.exponents, 0, 2)
            shares = [100 * s for slope in slopes for s in (max(slope - 1, 0), 1 - abs(slope - 1))]
        return "load", power | {f"const_{k}_percent": s for k, s in zip(keys, shares, strict=True)}
    fields: Fields = {"sn_mva": device.kva / 1e3, "controllable": device.dispatchable}
    if device.kind != "storage":
        fields |= {"min_p_mw": device.min_kw / 1e3, "max_p_mw": device.max_kw / 1e3}
        return "sgen", power | fields
    if math.isfinite(device.capacity_kwh) and device.capacity_kwh > 0:
        fields["max_e_mwh"] = device.capacity_kwh / 1e3
        fields["soc_percent"] = 100 * min(device.stored_kwh / device.capacity_kwh, 1)
    fields |= {"min_p_mw": -device.max_kw / 1e3, "max_p_mw": -device.min_kw / 1e3}
    fields["min_e_mwh"] = device.reserve_kwh / 1e3
    return "storage", {key: -value for key, value in power.items()} | fields


def _as_three_phase(matrix: np.ndarray) -> tuple[complex, complex]:
    """The positive and zero sequence of three phases with this matrix's mean self and mutual."""
    size, own = len(matrix), complex(matrix.trace()) / len(matrix)
    mutual = (complex(matrix.sum()) / size - own) / (size - 1) if size > 1 else 0
    return own - mutual, own + 2 * mutual


def _short_circuit(unit: Transformer, a: int, b: int) -> complex:
    """In percent, between two of the first three windings."""
    r = unit.windings[a].r_percent + unit.windings[b].r_percent
    return complex(r, unit.x_percent[a + b - 1])


def _bank_kv(unit: Transformer, network: Network) -> list[float]:
    """The line-to-line kV of three such units."""
    rated = []
    for winding, terminal in zip(unit.windings, unit.terminals, strict=True):
        phasors = network.buses[terminal.bus].phasors
        start, end = (phasors.get(node, 0) for node in terminal.nodes)
        rated.append(winding.kv * math.sqrt(3) / (abs(start - end) or 1.0))
    return rated
