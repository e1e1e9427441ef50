"""Turn the engine's active element into one of our components."""

import math
from typing import Any

import numpy as np

from feederproof.interop.opendss.engine import Engine, as_complex
from feederproof.network import (
    Branch,
    Capacitor,
    Der,
    Line,
    Load,
    LoadModel,
    Primitive,
    Source,
    Terminal,
    Transformer,
    Winding,
)
from feederproof.network.admittance import admittance

Properties = dict[str, Any]

_KM = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}


def terminals(engine: Engine) -> tuple[Terminal, ...]:
    """The active element's terminals."""
    element = engine.CktElement
    buses = [bus.partition(".")[0].lower() for bus in element.BusNames()]
    nodes = [int(node) for node in element.NodeOrder()]
    width = len(nodes) // len(buses)
    return tuple(
        Terminal(bus, tuple(nodes[k * width : (k + 1) * width])) for k, bus in enumerate(buses)
    )


def primitive_matrix(engine: Engine) -> np.ndarray:
    """The active element's admittance as the engine built it."""
    values = as_complex(engine.CktElement.YPrim())
    size = math.isqrt(len(values))
    return values.reshape(size, size).T


def line(engine: Engine, name: str) -> Line:
    """The active line. Its matrices come from its admittance, so every way to define one works."""
    y = primitive_matrix(engine)
    n = len(y) // 2
    series = -y[:n, n:]
    shunt = 2 * (y[:n, :n] - series)
    lines = engine.Lines
    unit = _KM.get(int(lines.Units()))
    return Line(
        name=name,
        terminals=terminals(engine),
        z_ohm=np.linalg.inv(series),
        y_shunt_s=np.where(abs(shunt) > 1e-14 * abs(series[0, 0]), shunt, 0),
        is_switch=lines.IsSwitch(),
        normal_amps=_rating(lines.NormAmps()),
        emergency_amps=_rating(lines.EmergAmps()),
        length_km=lines.Length() * unit if unit else None,
        code=lines.LineCode() or lines.Geometry(),
    )


def transformer(engine: Engine, name: str, p: Properties) -> Branch:
    """The active transformer, or its bare admittance if ours would differ from the engine's."""
    windings = tuple(
        Winding(
            p["Conn"][k],
            p["kV"][k],
            p["kVA"][k],
            p["pctR"][k],
            p["Tap"][k],
            p["MinTap"][k],
            p["MaxTap"][k],
            p["NumTaps"][k],
            complex(p["RNeut"][k], p["XNeut"][k]) if p["RNeut"][k] >= 0 else None,
        )
        for k in range(len(p["kV"]))
    )
    typed = Transformer(
        name=name,
        terminals=terminals(engine),
        phases=p["Phases"],
        windings=windings,
        x_percent=tuple(p["XSCArray"]),
        no_load_percent=p["pctNoLoadLoss"],
        magnetising_percent=p["pctIMag"],
        antifloat_ppm=p["ppm_Antifloat"],
        leads=p["LeadLag"].lower() in ("lead", "euro"),
        normal_kva=_rating(p["NormHkVA"]),
        emergency_kva=_rating(p["EmergHkVA"]),
    )
    ours, theirs = admittance(typed), primitive_matrix(engine)
    same = abs(ours - theirs).max() <= 1e-9 * abs(theirs).max()
    return typed if same else primitive(engine, name)


def capacitor(engine: Engine, name: str, p: Properties, controlled: bool) -> Branch:
    """The active capacitor, read with all of its steps on. A series one stays an admittance."""
    first, *others = terminals(engine)
    if any(other.bus != first.bus and any(other.nodes) for other in others):
        return primitive(engine, name)
    y = primitive_matrix(engine)
    nodes = first.nodes + tuple(node for other in others for node in other.nodes)
    shares = np.array(p["Cuf"], dtype=float) if any(p["Cuf"]) else np.ones(len(p["States"]))
    return Capacitor(
        name=name,
        terminals=(Terminal(first.bus, nodes),),
        steps_s=tuple(y * share for share in shares / shares.sum()),
        states=tuple(map(bool, p["States"])),
        controlled=controlled,
    )


def primitive(engine: Engine, name: str) -> Primitive:
    """The active element as its bare admittance."""
    ends, element = terminals(engine), engine.CktElement
    in_series = len({terminal.bus for terminal in ends}) > 1
    return Primitive(
        name=name,
        terminals=ends,
        y_s=primitive_matrix(engine),
        normal_amps=_rating(element.NormalAmps()) if in_series else math.inf,
        emergency_amps=_rating(element.EmergAmps()) if in_series else math.inf,
    )


def source(engine: Engine, name: str, p: Properties) -> Source:
    """The active voltage source."""
    first, second = terminals(engine)
    n = p["Phases"]
    volts = p["BasekV"] * 1e3 * p["pu"] / (2 * math.sin(math.pi / n) if n > 1 else 1)
    turn = {"Positive": -1, "Negative": 1}.get(p["Sequence"], 0)
    angles = np.radians(p["Angle"] + turn * 360 / n * np.arange(n))
    return Source(
        name=name,
        terminal=first,
        return_terminal=second if any(second.nodes) else None,
        emf_v=volts * np.exp(1j * angles),
        z_ohm=np.linalg.inv(primitive_matrix(engine)[:n, :n]),
        pu=p["pu"],
    )


def load(engine: Engine, name: str, p: Properties, multiplier: float) -> Load:
    """The active load, scaled by the circuit's load multiplier unless it is exempt."""
    scale = multiplier if p["Status"] == "Variable" else 1.0
    model = LoadModel(
        number=p["Model"],
        vmin_pu=p["VMinpu"],
        vmax_pu=p["VMaxpu"],
        vlow_pu=p["VLowpu"],
        exponents=(p["CVRWatts"], p["CVRVars"]),
        zipv=tuple(p["ZIPV"]) if p["Model"] == 8 else (),
    )
    return Load(**_device(engine, name, p), kw=p["kW"] * scale, kvar=p["kvar"] * scale, model=model)


def generator(engine: Engine, name: str, p: Properties, multiplier: float) -> Der:
    """The active generator. Its kW is taken as its capacity, or its kVA where that is 0."""
    scale = multiplier if p["Status"] == "Variable" else 1.0
    capacity = p["kW"] if p["kW"] > 0 else p["kVA"]
    return Der(
        **_device(engine, name, p),
        kind="generator",
        kw=p["kW"] * scale,
        kvar=p["kvar"] * scale,
        model=_der_model(p, limit_current=p["Model"] == 7),
        kva=p["kVA"],
        rated_kw=capacity,
        max_kw=capacity,
        grid_forming=p["Phases"] == 3,
    )


def pv_system(engine: Engine, name: str, p: Properties) -> Der:
    """The active PV system at its present irradiance. Only a three-phase one is dispatched."""
    engine.PVsystems.Name(p["Name"])
    kw = engine.PVsystems.kW()
    return Der(
        **_device(engine, name, p),
        kind="pv",
        kw=kw,
        kvar=engine.PVsystems.kvar(),
        model=_der_model(p, p["LimitCurrent"]),
        kva=p["kVA"],
        rated_kw=min(p["Pmpp"], p["kVA"]),
        max_kw=kw,
        max_kvar=p["kvarMax"],
        min_kvar=-p["kvarMaxAbs"],
        dispatchable=p["Phases"] == 3,
    )


def storage(engine: Engine, name: str, p: Properties) -> Der:
    """The active store."""
    rated = min(p["kWRated"] * p["pctkWRated"] / 100, p["kVA"])
    return Der(
        **_device(engine, name, p),
        kind="storage",
        kw=p["kW"],
        kvar=p["kvar"],
        model=_der_model(p, p["LimitCurrent"]),
        kva=p["kVA"],
        rated_kw=rated,
        max_kw=rated,
        min_kw=-rated,
        max_kvar=p["kvarMax"],
        min_kvar=-p["kvarMaxAbs"],
        grid_forming=p["Phases"] == 3,
        capacity_kwh=p["kWhRated"],
        stored_kwh=p["kWhStored"],
        reserve_kwh=p["kWhRated"] * p["pctReserve"] / 100,
        charge_efficiency=p["pctEffCharge"] / 100,
        discharge_efficiency=p["pctEffDischarge"] / 100,
    )


def _device(engine: Engine, name: str, p: Properties) -> Properties:
    return {
        "name": name,
        "terminal": terminals(engine)[0],
        "phases": p["Phases"],
        "connection": p["Conn"],
        "kv": p["kV"],
        "shape": p["Yearly"] or p["Daily"] or "",
    }


def _der_model(p: Properties, limit_current: bool) -> LoadModel:
    inverter = p["DSSClass"] != "Generator" or p["Model"] == 7
    return LoadModel(
        number=2 if p["Model"] == 2 else 1,
        vmin_pu=p["VMinpu"],
        vmax_pu=p["VMaxpu"],
        limit_current=limit_current,
        balanced_current=inverter and p["Balanced"] and p["Phases"] == 3,
    )


def _rating(value: float) -> float:
    return value if value > 0 else math.inf
