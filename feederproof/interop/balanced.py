"""Three-phase components from the single-line data of balanced formats."""

import math
from typing import Any

import numpy as np

from feederproof.network import Branch, Capacitor, Line, Primitive, Source, Terminal
from feederproof.network.components import Connection
from feederproof.network.sequences import ROTATION, phase_matrix

PHASES = (1, 2, 3)
LEAST_OHM = 1e-6
_TWO_ENDS = np.array([[1, -1], [-1, 1]])


def ideal_ohm(kv: float) -> float:
    """What stands for no impedance: 1e-8 pu on 1 MVA, which rounding error does not reach."""
    return max(1e-8 * kv**2, LEAST_OHM)


def line(name: str, ends: tuple[str, str], z1: complex, z0: complex, **more: Any) -> Line:
    """A transposed line from its sequence ohms. It has no shunt unless `more` gives one."""
    return Line(
        name=name,
        terminals=tuple(Terminal(bus, PHASES) for bus in ends),
        z_ohm=phase_matrix(z1, z0),
        **{"y_shunt_s": np.zeros((3, 3), dtype=complex), **more},
    )


def source(name: str, bus: str, kv: float, pu: float, degrees: float, **more: Any) -> Source:
    """A source that holds its bus. It is ideal unless `more` gives its `z_ohm`."""
    emf = pu * kv * 1e3 / math.sqrt(3) * np.exp(1j * math.radians(degrees)) * ROTATION
    more = {"z_ohm": 1j * ideal_ohm(kv) * np.eye(3), **more}
    return Source(name=name, terminal=Terminal(bus, PHASES), emf_v=emf, pu=pu, **more)


def shunt(name: str, terminal: Terminal, siemens: np.ndarray) -> Branch:
    """An admittance to ground: a capacitor if it is one, and else a bare matrix."""
    y, ground = np.kron(_TWO_ENDS, siemens), (0,) * len(siemens)
    first = siemens[0, 0]
    if first.imag > 0 and np.array_equal(siemens, 1j * first.imag * np.eye(len(siemens))):
        both = Terminal(terminal.bus, terminal.nodes + ground)
        return Capacitor(name=name, terminals=(both,), steps_s=(y,), states=(True,))
    return Primitive(name=name, terminals=(terminal, Terminal(terminal.bus, ground)), y_s=y)


def wiring(bus: str, kv: float, connection: Connection = "wye") -> dict[str, Any]:
    """The fields that connect a three-phase device."""
    nodes = (*PHASES, 0) if connection == "wye" else PHASES
    return {"terminal": Terminal(bus, nodes), "phases": 3, "connection": connection, "kv": kv}


def winding_terminal(bus: str, grounded: bool = True, turns: int = 0) -> Terminal:
    """A winding's terminal. Each of `turns` makes the bus lag the winding by 120 degrees more."""
    nodes = tuple(PHASES[(k - turns) % 3] for k in range(3))
    return Terminal(bus, (*nodes, 0 if grounded else 4))
