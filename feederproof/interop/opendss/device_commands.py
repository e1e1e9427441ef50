"""OpenDSS commands that define loads, DERs and their shapes."""

import math

from feederproof.interop.opendss.commands import dss_name, numbers, quoted
from feederproof.network import Der, Device, Load, Shape

_ENDLESS_HOURS = 1e4  # the capacity written for a store that has none


def shape_command(name: str, shape: Shape) -> str:
    """Define a load shape."""
    times = f"Interval={shape.step_h:.12g}" + (
        "" if shape.step_h else f" Hour={numbers(shape.hours)}"
    )
    return (
        f"New {quoted(f'LoadShape.{name}')} NPts={len(shape.p)} {times} Mult={numbers(shape.p)}"
        + ("" if shape.q is None else f" QMult={numbers(shape.q)}")
        + (" UseActual=yes" if shape.actual else "")
    )


def load_command(load: Load) -> str:
    """Define a load."""
    model = load.model
    text = f"{_device(load)} Model={model.number} VLowpu={model.vlow_pu:.12g}"
    if model.number == 4:
        text += " CVRWatts={:.12g} CVRVars={:.12g}".format(*model.exponents)
    if model.zipv:
        text += f" ZIPV={numbers(model.zipv)}"
    return f"{text} {_power(load)}"


def der_command(der: Der) -> str:
    """Define a generator, a PV system or a store, at its present output."""
    kind, model = dss_name(der).partition(".")[0], der.model
    text = _device(der) + (" Balanced=yes" if model.balanced_current else "")
    kva = f"kVA={der.kva:.12g}"
    if kind == "Generator":
        number = 7 if model.limit_current else {6: 4, 7: 5}.get(model.number, model.number)
        return f"{text} Model={number} {_power(der)} {kva}"
    text += f" Model={model.number} {kva} %CutIn=0 %CutOut=0"
    text += " LimitCurrent=yes" if model.limit_current else ""
    text += (
        f" kvarMax={min(der.max_kvar, der.kva):.12g} kvarMaxAbs={min(-der.min_kvar, der.kva):.12g}"
    )
    if kind == "PVSystem":
        peak = der.rated_kw or der.kva
        return f"{text} Pmpp={peak:.12g} Irradiance={der.kw / peak:.12g} kvar={der.kvar:.12g}"
    capacity = der.capacity_kwh if math.isfinite(der.capacity_kwh) else _ENDLESS_HOURS * der.kva
    stored = der.stored_kwh if math.isfinite(der.stored_kwh) else capacity / 2
    return (
        f"{text} kWRated={der.rated_kw:.12g} {kva} kWhRated={capacity:.12g} "
        f"kWhStored={stored:.12g} %Reserve={100 * der.reserve_kwh / (capacity or 1):.12g} "
        f"%EffCharge={100 * der.charge_efficiency:.12g} "
        f"%EffDischarge={100 * der.discharge_efficiency:.12g} {_storage_power(der)}"
    )


def _storage_power(der: Der) -> str:
    """A full store cannot charge in OpenDSS, so what a full one draws is its idling loss."""
    if der.kw < 0 and der.stored_kwh >= der.capacity_kwh and math.isfinite(der.capacity_kwh):
        idling = -100 * der.kw / der.rated_kw
        return f"%IdlingkW={idling:.12g} State=idling kvar={der.kvar:.12g}"
    return f"%IdlingkW=0 {_power(der)}"


def _device(device: Load | Der) -> str:
    terminal, shape = device.terminal, quoted(device.shape)
    return (
        f"New {quoted(dss_name(device))} Phases={device.phases} Conn={device.connection} "
        f"Bus1={quoted(terminal)} kV={device.kv:.12g} VMinpu={device.model.vmin_pu:.12g} "
        f"VMaxpu={device.model.vmax_pu:.12g}"
        + (f" Daily={shape} Yearly={shape}" if device.shape else "")
    )


def _power(device: Device) -> str:
    return (
        f"kW={device.kw:.12g} kvar={device.kvar:.12g}"  # setting kW rescales kvar, so it is first
    )
