"""The rules that the optimiser obeys in its settings, for a plan that it did not make."""

from collections.abc import Iterator

from feederproof.network import Der, Transformer
from feederproof.network.blocks import in_phase
from feederproof.study.case import Case
from feederproof.study.limits import energy_window
from feederproof.study.names import Names
from feederproof.study.plan import Plan, Setpoint

_SLACK = 1e-4  # of a rating, for rounding
_OFF_POSITION = 0.1  # of a tap step, likewise


def present_kva(case: Case, der: Der) -> complex:
    """A DER's output today. PV that the study adds gives all that it can."""
    own = complex(der.kw, der.kvar)
    if not der.dispatchable:
        return own
    if der.kind == "pv" and case.feeder.find(der.name) is None:
        return complex(min(der.max_kw, der.kva), der.kvar)
    # Its own kW may have been cut to the least that a plan can count on.
    return case.present_kva.get(der.name, own)


def setting_defects(case: Case, plan: Plan) -> Iterator[str]:
    """Ties, taps, capacitors and set-points that cannot be as one state's plan has them."""
    closed = set(plan.closed)
    for line in case.network.lines:
        if line.name in closed and not line.closed and not in_phase(line, case.today):
            yield (
                f"{line.name} joins phases or voltage levels that differ, so it cannot be closed: "
                "it would turn or reverse the phases beyond. Check its nodes, or use another tie."
            )
    yield from _control_defects(case, plan)
    for der in case.network.ders if plan.schedule is None else ():
        point = plan.dispatch.get(der.name)
        # A solver's own set-point is only the centre of a ramp, until it is handed over.
        stated = der.name in plan.held or not der.dispatchable
        if point and (stated or (plan.needs and der.name not in plan.grid_forming)):
            yield from _output_defects(case, der, point, der.name in plan.grid_forming)


def back_feeding(case: Case, plan: Plan) -> Iterator[str]:
    """A completed plan must keep a lost source's idle block dark, unless the study allows it."""
    live = {bus for island in plan.islands for bus in island.buses}
    for source in case.network.sources if not case.study.grid.backfeed else ():
        if not source.enabled and source.name in case.out and source.terminal.bus in live:
            block = case.graph.blocks[case.graph.block_of[source.terminal.bus]]
            if not (block.loads or block.ders or block.sources):
                yield (
                    f"The plan feeds back into the lost {source.name}. "
                    "Open the switch toward it, or set grid.backfeed = true."
                )


def _control_defects(case: Case, plan: Plan) -> Iterator[str]:
    network, controls = case.network, case.study.controls
    windings = {regulator.transformer: regulator.winding for regulator in network.regulators}
    for name, tap in plan.taps.items():
        winding = network.get(name, Transformer).windings[windings[name]]
        step = winding.tap_step
        if abs(tap - winding.tap) <= _OFF_POSITION * step + 1e-9:
            continue
        positions = ((tap - origin) / (step or 1) for origin in (winding.tap, winding.min_tap))
        if controls.taps == "fixed":
            yield f'{name} stays at {winding.tap:g}, since controls.taps is "fixed". Leave it out.'
        elif all(abs(position - round(position)) > _OFF_POSITION for position in positions):
            nearest = winding.min_tap + round((tap - winding.min_tap) / (step or 1)) * step
            yield f"{name} has no tap {tap:g}: its step is {step:g}. The nearest is {nearest:g}."
    for bank in network.capacitors if controls.capacitors == "fixed" else ():
        if bank.name in plan.capacitors and set(bank.states) != {plan.capacitors[bank.name]}:
            yield f'{bank.name} stays as it is, since controls.capacitors is "fixed". Leave it out.'


def _output_defects(case: Case, der: Der, point: Setpoint, forms: bool) -> Iterator[str]:
    kva, slack = complex(point.kw, point.kvar), _SLACK * der.kva
    if abs(kva - present_kva(case, der)) <= slack:
        return
    asked = f"{der.name} cannot give {point.kw:g} kW and {point.kvar:g} kvar"
    least, most = energy_window(der, case.horizon.duration_h)
    if der.name in case.out:
        yield f"{asked}: it is out of service. Leave it out."
    elif not der.min_kw - slack <= point.kw <= der.max_kw + slack and kva:
        yield f"{asked}: it runs at {der.min_kw:g} to {der.max_kw:g} kW. Give a kW in that range."
    elif not der.min_kvar - slack <= point.kvar <= der.max_kvar + slack and kva:
        yield f"{asked}: its kvar run from {der.min_kvar:g} to {der.max_kvar:g}. Keep within them."
    elif abs(kva) > der.kva + slack:
        yield f"{asked}: it is rated {der.kva:g} kVA. Ask for less."
    elif not least - slack <= point.kw <= most + slack and not case.timeline:
        hours = f"{case.horizon.duration_h:g} h"
        yield f"{asked}: for {hours}, its store allows {least:g} to {most:g} kW. Keep within that."
    elif not der.dispatchable and not forms and _is_held(case, der):
        yield f"{asked}: it is held at its present output. Set dispatchable = true in [[der]]."


def _is_held(case: Case, der: Der) -> bool:
    """Whether the file or the study holds it, and not merely a problem that dispatches nothing."""
    own = case.feeder.find(der.name)
    held = isinstance(own, Der) and not own.dispatchable
    for table in case.study.der:
        named = [der] * (der.name.lower() == f"generator.{table.name}".lower())
        if table.element:
            named = Names("study").match("", table.element, [der], "DERs")
        if named and table.dispatchable is not None:
            held = not table.dispatchable
    return held
