"""Put a planned network's states and set-points into a copy of the net that it was read from."""

import copy
import math
from collections.abc import Collection
from typing import Any

import numpy as np

from feederproof.interop.pandapower import fields
from feederproof.interop.pandapower.writer import import_pandapower
from feederproof.network import Der, Line, Load, Network


def planned_net(net: Any, built: Network, planned: Network, out: Collection[str]) -> Any:
    """`built` was read from `net`. The plan's grid formers become external grids."""
    pp, net = import_pandapower(), copy.deepcopy(net)
    for name in out:
        if row := _row(net, name):
            _set(net, row, **{"closed" if row[0] == "switch" else "in_service": False})
    for line in planned.switches:
        if line.name not in out:
            _switch(pp, net, line, built, planned)
    formers = {source.name: source for source in planned.sources if source.enabled}
    for der in planned.ders:
        row, bus = _row(net, der.name) if built.find(der.name) else None, _bus(der.terminal.bus)
        if der.name in out or bus is None:
            continue
        if row and der.name not in formers and row[0] != "gen":
            _set_power(net, row, der, -1 if row[0] == "storage" else 1)
            continue
        if row:
            _set(net, row, in_service=False)
        if source := formers.get(der.name):
            angle = float(np.angle(source.emf_v[0], deg=True))
            pp.create_ext_grid(net, bus, vm_pu=source.pu, va_degree=angle, name=der.name)
        else:
            _new_generator(pp, net, der, bus)
    for load in planned.loads:
        before, row = built.get(load.name, Load), _row(net, load.name)
        if row and row[0].endswith("load") and (load.kw, load.kvar) != (before.kw, before.kvar):
            _set_power(net, row, load, 1)
        if row and row[0] == "load" and load.model.number != before.model.number:
            _set(net, row, **dict.fromkeys(net.load.filter(like="const_").columns, 0.0))
    return net


def _row(net: Any, name: str) -> tuple[str, int] | None:
    """The table and the index that an element's name stands for."""
    table, _, own = name.lower().partition(".")
    number = own.partition("_")[0] if table.startswith("asymmetric") else own
    is_there = number.isdigit() and table in net and int(number) in net[table].index
    return (table, int(number)) if is_there else None


def _bus(name: str) -> int | None:
    return int(name) if name.isdigit() else None


def _set(net: Any, row: tuple[str, int], **values: Any) -> None:
    for column, value in values.items():
        net[row[0]].at[row[1], column] = value


def _set_power(net: Any, row: tuple[str, int], device: Load | Der, sign: int) -> None:
    """An asymmetric row keeps its scaling, which its other phases share."""
    mva = sign * complex(device.kw, device.kvar) / 1e3
    if row[0].startswith("asymmetric"):
        mva, phase = mva / net[row[0]].at[row[1], "scaling"], device.name[-1]
        _set(net, row, **{f"p_{phase}_mw": mva.real, f"q_{phase}_mvar": mva.imag})
    else:
        _set(net, row, p_mw=mva.real, q_mvar=mva.imag, scaling=1.0)


def _switch(pp: Any, net: Any, line: Line, built: Network, planned: Network) -> None:
    if built.find(line.name) and (row := _row(net, line.name)):
        _set(net, row, **{"closed" if row[0] == "switch" else "in_service": line.closed})
        return
    near, far = (_outer_bus(net, terminal.bus) for terminal in line.terminals)
    values = fields.line(line, planned, False)
    pp.create_line_from_parameters(net, near, far, **values, name=line.name, in_service=line.closed)


def _outer_bus(net: Any, name: str) -> int:
    """A bus of the net. A tie to the inner bus of a switch lands on that switch's own bus."""
    return int(name if name.isdigit() else net.switch.at[int(name.rpartition("_")[2]), "bus"])


def _new_generator(pp: Any, net: Any, der: Der, bus: int) -> None:
    mva = complex(der.kw, der.kvar) / 1e3
    if der.phases == 3:
        pp.create_sgen(net, bus, mva.real, mva.imag, sn_mva=der.kva / 1e3, name=der.name)
        return
    start, end = der.legs[0]
    is_delta = 1 <= end <= 3
    phase = "abc"[(end if is_delta and end != start % 3 + 1 else start) - 1]
    powers = {f"p_{phase}_mw": mva.real, f"q_{phase}_mvar": mva.imag}
    kind = "delta" if is_delta else "wye"
    pp.create_asymmetric_sgen(net, bus, **powers, sn_mva=math.nan, type=kind, name=der.name)
