"""A plan as OpenDSS commands, to run after the feeder's own."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from feederproof.interop.opendss.commands import (
    dss_name,
    line_command,
    numbers,
    quoted,
    renamed,
    source_properties,
)
from feederproof.network import Branch, Der, Line, Load, Network, switched
from feederproof.network.topology import islands
from feederproof.study.case import Case
from feederproof.study.load_models import LOAD_BAND
from feederproof.study.plan import Plan, Schedule
from feederproof.study.plan.operate import apply_plan, as_source
from feederproof.study.solution import Table

_BAND = "VMinpu={vmin_pu} VMaxpu={vmax_pu}".format(**LOAD_BAND)


def generator_name(der: Der) -> str:
    """The generator that carries a DER's dispatch: itself, or a stand-in for PV and storage."""
    name = dss_name(der)
    return name if name.startswith("Generator.") else renamed(der, "Generator")


def former_name(der: Der) -> str:
    """The voltage source that stands for a grid former."""
    return renamed(der, "Vsource")


def plan_commands(case: Case, plan: Plan) -> list[str]:
    """The commands that put the plan into effect at nominal load."""
    operating, studied = split_commands(case, plan)
    return [*operating, *studied]


def split_commands(
    case: Case, plan: Plan, moved: Collection[str] = ()
) -> tuple[list[str], list[str]]:
    """`plan_commands` in two parts, of which the first leaves the feeder fit for a time series.

    It rescales no load, and a DER that the plan leaves alone keeps its shape; at a study's
    `loads.hour`, it sets the clock. The second part freezes both as they were studied. `moved`
    names DERs that further commands will set.
    """
    network, timed = apply_plan(case, plan), case.study.loads.hour is not None and not plan.schedule
    alone = _left_alone(case, plan) - set(moved)
    sections = {
        "Controls are held, so that the plan's own switch states and set-points stand": _held(
            case, timed
        ),
        "Loads keep their own model across the whole voltage range": _loads(case, timed),
        "Out of service": _outages(case, plan),
        "Switches": _switches(case, plan, network),
        "Taps and capacitors": _settings(network),
        "DERs. Generators stand in for PV and storage, and voltage sources for grid formers": _ders(
            case, plan, network, [der for der in network.ders if der.name not in alone]
        ),
    }
    studied = {
        "The loads as they were studied. This undoes the clock, and spoils a time series": (
            ["Set Mode=snapshot", "Set ControlMode=off", *_load_powers(case)] if timed else []
        ),
        "DERs that follow their shapes, as they were studied": _ders(
            case, plan, network, [der for der in network.ders if der.name in alone]
        ),
    }
    return _titled(sections), _titled(studied)


def _left_alone(case: Case, plan: Plan) -> set[str]:
    """The file's DERs with a shape that the plan runs as the file does."""
    if plan.schedule:
        return set()
    out = {*case.out, *plan.failed, *plan.grid_forming, *(row.der for row in plan.rule)}
    found = set()
    for der in case.network.ders:
        own, point = case.feeder.find(der.name), plan.dispatch.get(der.name, der)
        if isinstance(own, Der) and own.shape and der.name not in out:
            change = complex(point.kw, point.kvar) - case.present_kva[der.name]
            found |= {der.name} if abs(change) <= 1e-4 * der.kva else set()
    return found


def _titled(sections: Mapping[str, Iterable[str]]) -> list[str]:
    commands = []
    for title, lines in sections.items():
        if body := list(lines):
            commands += [f"! {title}", *body]
    return commands


def shape_commands(case: Case, schedule: Schedule, plan: Plan) -> list[str]:
    """Load shapes that play a schedule under `Solve Mode=daily`, on top of its snapshot."""
    network = case.network
    load = served_load(network, schedule)
    periods, peak = len(load), load[peak_period(network, load)]
    form = f"NPts={periods} Interval={schedule.step_h:g}"
    play = f"Solve Mode=daily Number={periods} StepSize={schedule.step_h:g}h"
    commands = [f"! The schedule. Play it with: {play}"]

    def attach(element: str, shape: str, kw: np.ndarray, kvar: np.ndarray, now: complex) -> None:
        commands.append(
            f"New LoadShape.{shape} {form} UseActual=yes Mult={numbers(kw)} QMult={numbers(kvar)}"
        )
        # A shape in kW resets its element's own kW, so the snapshot's follows it.
        shaped = f"Daily={shape} Yearly={shape} Status=variable"
        commands.append(f"Edit {quoted(element)} {shaped} {_power(now.real, now.imag)}")

    for k, (each, series) in enumerate(zip(network.loads, load.T, strict=True)):
        attach(
            dss_name(each),
            f"plan_load_{k + 1}",
            each.kw * series,
            each.kvar * series,
            complex(each.kw, each.kvar) * peak[k],
        )
    running = {name for island in plan.islands for name in island.ders} - {
        *plan.grid_forming,
        *plan.failed,
        *case.out,
    }
    for k, der in enumerate(network.ders, 1):
        if der.name in schedule.kw and der.name in running:
            kw, kvar = (
                np.array(schedule.kw[der.name]),
                np.array(schedule.kvar.get(der.name, [0.0] * periods)),
            )
            at = peak_period(network, load)
            attach(generator_name(der), f"plan_der_{k}", kw, kvar, complex(kw[at], kvar[at]))
    return commands


def served_load(network: Network, schedule: Schedule) -> np.ndarray:
    """A schedule's load multipliers after shedding, by period and load."""
    series = schedule.load
    expected = [series[load.name] if isinstance(series, dict) else series for load in network.loads]
    served = (schedule.served.get(load.name, 1.0) for load in network.loads)
    return np.array([np.multiply(*pair) for pair in zip(expected, served, strict=True)]).T


def switch_commands(case: Case, steps: Table, defined: Collection[str] = ()) -> list[str]:
    """A switching order's operations on branches, in its order, and nothing else.

    `defined` holds the study's own ties that earlier commands have made.
    """
    commands, made = [], set(defined)
    for action, name in zip(steps.get("action", []), steps.get("element", []), strict=True):
        branch, built = case.today.find(name), case.feeder.find(name)
        if action not in ("open", "close", "isolate", "restore") or not isinstance(branch, Branch):
            continue
        closes, target = action in ("close", "restore"), quoted(dss_name(branch))
        if built is None and name not in made and isinstance(branch, Line):
            made.add(name)
            tie = replace(switched(branch, True), is_switch=False)
            commands.append(line_command(tie, case.today.frequency_hz))
        elif closes and not getattr(built, "enabled", True):
            commands.append(f"Enable {target}")
        ends = range(1, len(branch.terminals) + 1)
        commands += [f"{'Close' if closes else 'Open'} {target} {end}" for end in ends]
    return commands


def base_commands(case: Case) -> list[str]:
    """Voltage bases for the buses on which OpenDSS guesses wrong: dead today, or undeclared."""
    feeder = case.feeder
    group = islands(feeder)
    live = {group[source.terminal.bus] for source in feeder.sources if source.enabled}
    declared = {round(kv / np.sqrt(3), 6) for kv in feeder.declared_kv}
    commands = [
        f"SetkVBase Bus={quoted(bus.name)} kVLN={bus.base_kv:.9g}"
        for bus in feeder.buses.values()
        if bus.base_kv and (group[bus.name] not in live or round(bus.base_kv, 6) not in declared)
    ]
    return ["MakeBusList", *commands] if commands else []


def _power(kw: float, kvar: float) -> str:
    return f"kW={kw:.12g} kvar={kvar:.12g}"  # in this order, since setting kW rescales kvar


def _held(case: Case, timed: bool) -> Iterator[str]:
    if timed:
        # The clock moves on before each solve. A load with no yearly shape takes its daily one.
        hour = case.study.loads.hour or 0.0
        step = min(hour, 1.0) or 1e-6
        whole, seconds = divmod(max(hour - step, 0) * 3600, 3600)
        clock = f"StepSize={step * 3600:.9g} Hour={whole:.0f} Sec={seconds:.9g}"
        yield f"Set Mode=yearly Number=1 {clock}"
    else:
        yield "Set Mode=snapshot"
    yield "Set ControlMode=off"
    yield from (f"Disable {quoted(name)}" for name in case.feeder.controls)
    yield "Set MaxIterations=200"


def _loads(case: Case, timed: bool) -> Iterator[str]:
    loads = case.study.loads
    edits = [f"{_BAND} VLowpu={LOAD_BAND['vlow_pu']}"] * (loads.band == "wide")
    edits += ["Model=1"] * (loads.model == "constant_power")
    if edits:
        yield f"BatchEdit Load..* {' '.join(edits)}"
    yield from () if timed else _load_powers(case)


def _load_powers(case: Case) -> Iterator[str]:
    restated = [d for d in case.network.loads if d.kv != case.feeder.get(d.name, Load).kv]
    for load in restated:
        yield f"! Rated for another voltage, {quoted(load.name)} is restated for what it draws"
        yield f"Edit {quoted(dss_name(load))} kV={load.kv:.12g} Model={load.model.number}"
    if case.study.loads.hour is not None or restated:
        yield "Set LoadMult=1"
        for load in case.network.loads:
            yield f"Edit {quoted(dss_name(load))} kW={load.kw:.12g} kvar={load.kvar:.12g}"


def _outages(case: Case, plan: Plan) -> Iterator[str]:
    out = case.out | set(plan.failed)
    for element in case.feeder.elements():
        if element.name in out and not isinstance(element, Der):
            name = quoted(dss_name(element))
            if isinstance(element, Line):  # disabled, it could leave a delta load's bus singular
                yield from (f"Open {name} {end}" for end in (1, 2))
            else:
                yield f"Disable {name}"


def _switches(case: Case, plan: Plan, network: Network) -> Iterator[str]:
    out = case.out | set(plan.failed)
    for line in network.switches:
        name, built = quoted(dss_name(line)), case.feeder.find(line.name)
        if line.name in out or (line.closed and line.open_at):
            continue
        if built is None:
            # A tie is written as a plain line: OpenDSS replaces the impedance of a switch.
            yield line_command(replace(line, is_switch=False), network.frequency_hz)
        elif not getattr(built, "enabled", True):
            yield f"{'Enable' if line.closed else 'Disable'} {name}"
            if not line.closed:
                continue
        yield from (f"{'Close' if line.closed else 'Open'} {name} {end}" for end in (1, 2))


def _settings(network: Network) -> Iterator[str]:
    windings = {regulator.transformer: regulator.winding for regulator in network.regulators}
    for transformer in network.transformers:
        if (k := windings.get(transformer.name)) is not None:
            tap = transformer.windings[k].tap
            yield f"Edit {quoted(dss_name(transformer))} Wdg={k + 1} Tap={tap:.12g}"
    for bank in network.capacitors:
        if bank.controlled and bank.enabled:
            yield f"Close {quoted(dss_name(bank))} 1"
            yield f"Edit {quoted(dss_name(bank))} States={numbers(bank.states)}"


def _ders(case: Case, plan: Plan, network: Network, ders: list[Der]) -> Iterator[str]:
    if not ders:
        return
    group = islands(network)
    sources = {source.name: source for source in network.sources if source.enabled}
    live = {group[source.terminal.bus] for source in sources.values()}
    out = case.out | set(plan.failed)
    yield "Set GenMult=1"
    for der in ders:
        follows = (
            group[der.terminal.bus] in live and der.name not in sources and der.name not in out
        )
        own = case.feeder.find(der.name) is not None
        stands_in = generator_name(der) != dss_name(der)
        if own and (stands_in or not follows):
            yield f"Disable {quoted(dss_name(der))}"
        if der.name in sources:
            properties = source_properties(sources[der.name], network.frequency_hz)
            yield f"New {quoted(former_name(der))} {properties}"
        elif follows:
            yield (
                f"{'Edit' if own and not stands_in else 'New'} {quoted(generator_name(der))} "
                f"Phases={der.phases} Conn={der.connection} Bus1={quoted(der.terminal)} "
                f"kV={der.kv:.12g} kVA={der.kva:.12g} Model=1 Status=fixed {_BAND} "
                "DispMode=Default "  # its own dispatch rule might have it off
                f"kW={der.kw:.12g} kvar={der.kvar:.12g}"
            )


def snapshot_commands(case: Case, plan: Plan, dispatch: Table) -> list[str]:
    """The dispatch that was verified in AC, where it is not the plan's set-points.

    A schedule's snapshot is its period of highest load.
    """
    commands = []
    if plan.schedule:
        load = served_load(case.network, plan.schedule)
        period = peak_period(case.network, load)
        commands += [
            f"! A snapshot shows period {period + 1}, which has the highest load",
            "Set LoadMult=1",
        ]
        for each, factor in zip(case.network.loads, load[period], strict=True):
            commands.append(
                f"Edit {quoted(dss_name(each))} {_power(each.kw * factor, each.kvar * factor)}"
            )
    moves = []
    for name, role, kw, kvar, turn in zip(
        *(dispatch.get(key, []) for key in ("der", "role", "kw", "kvar", "turn_deg")), strict=True
    ):
        der = case.network.get(name, Der)
        point = plan.dispatch.get(name, der)
        if role == "forming" and turn:
            angle = np.degrees(np.angle(as_source(der, case.network, 1.0).emf_v[0])) + turn
            moves.append(f"Edit {quoted(former_name(der))} Angle={angle:.12g}")
        elif (
            role != "forming"
            and kw is not None
            and abs(complex(kw - point.kw, kvar - point.kvar)) > 1e-5
        ):
            moves.append(f"Edit {quoted(generator_name(der))} kW={kw:.12g} kvar={kvar:.12g}")
    return commands + (["! The dispatch that holds in AC at this load", *moves] if moves else [])


def peak_period(network: Network, load: np.ndarray) -> int:
    """The row of load multipliers with the most kW."""
    return int((load @ [each.kw for each in network.loads]).argmax())
