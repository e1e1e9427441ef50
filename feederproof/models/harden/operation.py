"""The plan under one contingency: its formers and set-points, and its schedule."""

import math
from dataclasses import replace

import numpy as np

from feederproof.models.harden.dispatch import dispatch
from feederproof.models.harden.island import Island
from feederproof.models.harden.meter import Meter
from feederproof.models.harden.outlook import Outlook, build_outlook
from feederproof.models.harden.running import Operator, aim_for, applied, island_errors
from feederproof.models.harden.supply import SETTING, Column, build_supply
from feederproof.models.harden.tree import Tree
from feederproof.network import Capacitor, Note, Transformer
from feederproof.study.case import Case
from feederproof.study.checks import Check, Margins
from feederproof.study.commands import peak_period
from feederproof.study.operate import apply_plan, completed
from feederproof.study.plan import Plan, Schedule, Setpoint
from feederproof.study.scenarios import Recourse
from feederproof.study.solution import Solution

_ROUNDS = 3  # of choosing the settings, each with the errors that AC showed in the one before


def plan_operation(case: Case, outlook: Outlook, storm: Plan) -> Solution:
    """Complete a plan that names what is hardened and what has failed.

    The solution has an explanation if the part that the grid feeds cannot be kept within limits.
    """
    islands = _islands(case, outlook, storm)
    chosen = _choose_settings(case, outlook, storm, islands)
    lost = [island for island in islands if island not in chosen]
    # The grid cannot be left dark, so its part stays in, for the checker to see.
    grids = [island for island in lost if island.supply.leader.sources]
    chosen |= {island: np.zeros((island.kind == SETTING).sum()) for island in grids}
    plan = completed(case, _with_settings(storm, chosen))
    operator = Operator(case, plan, list(chosen), list(chosen.values()))
    stopped = tuple(former.name for island in lost if (former := island.supply.leader.former))
    text = "Not started in the worst case, since no dispatch keeps their islands within limits"
    beyond = "In the worst case no shedding keeps the grid's part within limits."
    return replace(
        _solution(outlook, operator),
        plan=_scheduled(operator, outlook),
        notes=(Note("info", text, stopped),) if stopped else (),
        explanation=f"{beyond} {grids[0].hardest_limit()}." if grids else "",
    )


def resume(case: Case, plan: Plan) -> Solution:
    """A saved plan, with its way of running the islands and its hard scenarios."""
    saved = {Check(*row[:3]): row[3] for row in plan.schedule.margins} if plan.schedule else {}
    case = replace(case, margins=Margins({**case.margins.by_check, **saved}))
    outlook = build_outlook(case)
    islands = _islands(case, outlook, plan, frozenset(plan.grid_forming))
    settings = [np.array([_value(case, plan, i, c) for c in _columns(i)]) for i in islands]
    return _solution(outlook, Operator(case, plan, islands, settings))


def _solution(outlook: Outlook, operator: Operator) -> Solution:
    recourse = Recourse(outlook.sample, operator, outlook.nominal, outlook.step_h)
    return Solution(
        "feasible", operator.plan, worst=outlook.extremes, recourse=recourse, lossy=True
    )


def _islands(
    case: Case, outlook: Outlook, plan: Plan, formers: frozenset[str] | None = None
) -> list[Island]:
    """The parts that have a leader. A former starts only where it has load, or the plan says so."""
    network = apply_plan(case, Plan(open=plan.open, closed=plan.closed, failed=plan.failed))
    if formers is not None:
        network = network.updated(replace(d, grid_forming=d.name in formers) for d in network.ders)
    after, tree = replace(case, network=network), Tree(network)
    peak = outlook.centres.load.max(axis=(0, 1)) * case.uncertainty.high
    return [
        Island(build_supply(after, tree, leader, peak), tree, leader.reach)
        for leader in tree.leaders
        if formers or not leader.former or leader.reach[tree.load_node].any()
    ]


def _choose_settings(
    case: Case, outlook: Outlook, storm: Plan, islands: list[Island]
) -> dict[Island, np.ndarray]:
    """Whole taps, capacitor states and former voltages that suit all of the hard scenarios."""
    scenarios, found = outlook.extremes, dict[Island, np.ndarray]()
    shifts: dict[Island, np.ndarray] = {}
    settings: dict[Island, np.ndarray] = {}
    for remaining in reversed(range(_ROUNDS)):
        for island in islands:
            aim = aim_for(case, island, len(scenarios), whole=True, shift=shifts.get(island, 0.0))
            if (values := dispatch(island, scenarios, outlook.step_h, aim)) is not None:
                found[island] = values
        before, settings = settings, {i: v[i.kind == SETTING, 0] for i, v in found.items()}
        same = all(
            i in before and np.allclose(v, before[i], atol=2e-3) for i, v in settings.items()
        )
        if same or not remaining:
            break
        meter = Meter(apply_plan(case, _with_settings(storm, settings)), case.study.limits.ratings)
        points = len(scenarios) * scenarios.load.shape[1]
        read = meter.read(*applied(case, list(found), list(found.values()), points))
        for island, values in found.items():
            shifts[island] = np.nan_to_num(island_errors(island, values, read))
    return settings


def _columns(island: Island) -> list[Column]:
    return [island.supply.columns[k] for k in island.columns[island.kind == SETTING]]


def _with_settings(plan: Plan, settings: dict[Island, np.ndarray]) -> Plan:
    taps, capacitors, voltage = dict[str, float](), {}, {}
    for island, values in settings.items():
        taps |= island.supply.taps
        if former := island.supply.leader.former:
            voltage[former.name] = 0.0
        for column, value in zip(_columns(island), values.tolist(), strict=True):
            if column.owner in voltage:
                voltage[column.owner] += column.unit.real * value
            elif column.owner in taps:
                taps[column.owner] = round(taps[column.owner] + column.unit.real * round(value), 10)
            else:
                capacitors[column.owner] = value > 0.5
    points = {
        name: Setpoint(voltage_pu=round(math.sqrt(1 + 2 * v), 9)) for name, v in voltage.items()
    }
    changes = {"taps": taps, "capacitors": capacitors, "dispatch": points}
    return plan.model_copy(update={"grid_forming": tuple(voltage), **changes})


def _value(case: Case, plan: Plan, island: Island, column: Column) -> float:
    """The value of a setting's column in a saved plan."""
    name, element = column.owner, case.network.find(column.owner)
    if isinstance(element, Capacitor):
        return float(plan.capacitors.get(name, all(element.states)))
    if isinstance(element, Transformer):
        winding = next(r.winding for r in case.regulators if r.transformer == name)
        move = plan.taps.get(name, element.windings[winding].tap) - island.supply.taps[name]
    else:
        move = ((plan.dispatch.get(name, Setpoint()).voltage_pu or 1.0) ** 2 - 1) / 2
    return max(move / column.unit.real, 0.0)


def _scheduled(operator: Operator, outlook: Outlook) -> Plan:
    """The plan with its dispatch at the expected load, shown in the period that serves most."""
    case, plan, network = operator.case, operator.plan, operator.case.network
    expected, operation = outlook.nominal.load[0], operator(outlook.nominal)
    assert operation.served is not None
    served, kva = operation.served[0].round(9), operation.der_kva[0].round(6)
    peak, points = peak_period(network, expected * served), dict(plan.dispatch)
    live = {name for island in plan.islands for name in island.ders} - {*plan.failed, *case.out}
    followers = {
        der.name: kva[:, k]
        for k, der in enumerate(network.ders)
        if der.name in live and der.dispatchable and der.name not in plan.grid_forming
    }
    points |= {name: Setpoint(kw=s[peak].real, kvar=s[peak].imag) for name, s in followers.items()}
    for name, given in operator.formers_kva((expected * served)[peak], kva[peak]).items():
        points[name] = points[name].model_copy(update={"kw": given.real, "kvar": given.imag})
    names, dark = [load.name for load in network.loads], set(plan.shed_loads)
    series = dict(zip(names, map(tuple, expected.T.tolist()), strict=True))
    schedule = Schedule(
        step_h=outlook.step_h,
        load=series[names[0]] if len(set(series.values())) == 1 else series,
        kw={name: tuple(s.real.tolist()) for name, s in followers.items()},
        kvar={name: tuple(s.imag.tolist()) for name, s in followers.items()},
        served={
            name: tuple(share.tolist())
            for name, share in zip(names, served.T, strict=True)
            if name not in dark and (share < 1).any()
        },
        margins=tuple((*check, margin) for check, margin in case.margins.by_check.items()),
    )
    kw = [load.kw * (load.name not in dark) for load in network.loads]
    served_kw = float((expected * served)[peak] @ kw)
    return plan.model_copy(
        update={"dispatch": points, "schedule": schedule, "served_kw": served_kw}
    )
