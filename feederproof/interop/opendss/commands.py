"""OpenDSS commands for single elements, and the names that elements have there."""

import re
from collections.abc import Iterable

import numpy as np

from feederproof.network import Capacitor, Der, Element, Line, Load, Source, Transformer

_CLASSES: dict[type, tuple[str, ...]] = {
    Line: ("Line",),
    Load: ("Load",),
    Der: ("Generator", "PVSystem", "Storage"),
    Source: ("Vsource",),
    Transformer: ("Transformer",),
    Capacitor: ("Capacitor",),
}
_OTHER_CLASSES = ("Reactor", "Capacitor", "Transformer", "AutoTrans", "Fault", "Line")


def dss_name(element: Element) -> str:
    """`Class.name` in OpenDSS. A name of another class is folded in: `Line.switch_3`."""
    classes = _CLASSES.get(type(element), _OTHER_CLASSES)
    return (
        element.name if element.name.partition(".")[0] in classes else renamed(element, classes[0])
    )


def renamed(element: Element, kind: str) -> str:
    """A name in the class `kind` for something that stands in for an element."""
    return f"{kind}.{element.name.replace('.', '_', 1).lower()}"


def quoted(text: object) -> str:
    """A name as one token, whatever it holds."""
    text = re.sub(r"[\r\n]", " ", str(text))
    if re.fullmatch(r"[\w.\-]+", text):
        return text
    return next(f"{a}{text}{b}" for a, b in ('""', "''", "{}", "[]", "()") if b not in text)


def numbers(values: Iterable[float]) -> str:
    """An array."""
    return "[" + " ".join(f"{value:.12g}" for value in values) + "]"


def line_command(line: Line, frequency_hz: float) -> str:
    """Define a line by its whole impedance, closed and enabled."""
    nanofarads = line.y_shunt_s.imag / (2 * np.pi * frequency_hz) * 1e9
    matrices = {"Rmatrix": line.z_ohm.real, "Xmatrix": line.z_ohm.imag, "Cmatrix": nanofarads}
    length = line.length_km or 1.0
    parts = [
        f"New {quoted(dss_name(line))} Phases={len(line.z_ohm)}",
        *(f"Bus{k}={quoted(terminal)}" for k, terminal in enumerate(line.terminals, 1)),
        *(["Switch=yes"] if line.is_switch else []),
        *(f"{key}={_triangle(matrix / length)}" for key, matrix in matrices.items()),
        f"Length={length:.12g} Units={'km' if line.length_km else 'none'}",
        *(
            f"{key}={amps if np.isfinite(amps) else 0:.12g}"
            for key, amps in (("NormAmps", line.normal_amps), ("EmergAmps", line.emergency_amps))
        ),
    ]
    return " ".join(parts)


def source_properties(source: Source, frequency_hz: float) -> str:
    """The properties of a balanced voltage source of one or three phases."""
    emf, z, phases = source.emf_v, source.z_ohm, len(source.emf_v)
    mutual = z[0, 1] if phases > 1 else 0
    positive, zero = z[0, 0] - mutual, z[0, 0] + (phases - 1) * mutual
    base_kv = abs(emf[0]) / source.pu / 1e3 * (2 * np.sin(np.pi / phases) if phases > 1 else 1)
    reversed_phases = phases == 3 and np.angle(emf[1] / emf[0]) > 0
    return (
        f"Phases={phases} Bus1={quoted(source.terminal)} BasekV={base_kv:.12g} pu={source.pu:.12g} "
        f"Angle={np.degrees(np.angle(emf[0])):.12g} Frequency={frequency_hz:g} "
        f"Z1={numbers([positive.real, positive.imag])} Z0={numbers([zero.real, zero.imag])}"
        + (" Sequence=negative" if reversed_phases else "")
    )


def _triangle(matrix: np.ndarray) -> str:
    return "[" + " | ".join(numbers(row[: k + 1])[1:-1] for k, row in enumerate(matrix)) + "]"
