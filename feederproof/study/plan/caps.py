"""A schedule's caps as OpenDSS commands that enforce them.

The one cap on output that OpenDSS has is a PVSystem's `%Pmpp`, and no shape can drive it. So each
renewable becomes a PVSystem, and the day is solved one period at a time.
"""

from collections.abc import Mapping, Sequence

from feederproof.interop.opendss.commands import numbers, quoted, renamed
from feederproof.study.case import Case
from feederproof.study.load_models import LOAD_BAND
from feederproof.study.plan import Plan
from feederproof.study.plan.commands import generator_name


def cap_files(
    case: Case, plan: Plan, available_kw: Mapping[str, Sequence[float]]
) -> dict[str, str]:
    """`caps.dss` sets up the renewables of `available_kw`, and `play_caps.dss` runs the day."""
    schedule = plan.schedule
    assert schedule is not None
    ders = [der for der in case.network.ders if der.name in available_kw]
    periods = len(next(iter(available_kw.values())))
    form = f"NPts={periods} Interval={schedule.step_h:g}"
    setup = [
        "! Run this after plan.dss, and then play_caps.dss. Each shape below is what a renewable",
        "! could give, as a share of its rating. It holds the forecast: put any other day in.",
    ]
    play = [
        "! Solve the day under its caps.",
        f"Set Mode=daily Number=1 StepSize={schedule.step_h:g}h",
    ]
    systems = [quoted(renamed(der, "PVSystem") + "_capped") for der in ders]
    for k, (der, system) in enumerate(zip(ders, systems, strict=True), 1):
        shares = numbers([kw / der.rated_kw for kw in available_kw[der.name]])
        setup += [
            f"Disable {quoted(generator_name(der))}",
            f"New LoadShape.available_{k} {form} Mult={shares}",
            f"New {system} Phases={der.phases} Conn={der.connection} Bus1={quoted(der.terminal)} "
            f"kV={der.kv:.12g} Pmpp={der.rated_kw:.12g} kVA={2 * der.kva:.12g} Irradiance=1 "
            f"%CutIn=0 %CutOut=0 VMinpu={LOAD_BAND['vmin_pu']} VMaxpu={LOAD_BAND['vmax_pu']} "
            f"Daily=available_{k}",
        ]
    for t in range(periods):
        play.append(f"! Period {t + 1}")
        for der, system in zip(ders, systems, strict=True):
            percent, kvar = (
                100 * schedule.cap_kw[der.name][t] / der.rated_kw,
                schedule.kvar[der.name][t],
            )
            play.append(f"Edit {system} %Pmpp={percent:.9g} kvar={kvar:.9g}")
        play.append("Solve")
    return {"caps.dss": "\n".join([*setup, ""]), "play_caps.dss": "\n".join([*play, ""])}
