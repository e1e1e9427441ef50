"""Between a timeline's layouts and settings, and the states and schedule of a plan."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from feederproof.models.problems.partition.timeline.cell import PeriodCell
from feederproof.models.problems.partition.timeline.data import Layouts, TimelineData
from feederproof.models.problems.partition.timeline.energy import cells_of, drawn_kw, energy_budget
from feederproof.models.search.flows import AreaFlow, Settings
from feederproof.network import Transformer
from feederproof.study.plan import DerCorners, NetworkState, Plan, Schedule, Setpoint
from feederproof.study.plan.states import by_period


def period_states(
    data: TimelineData, layouts: Layouts, cells: Sequence[PeriodCell]
) -> list[NetworkState]:
    """A state for each period."""
    links, live = data.graph.links, data.live(layouts)[:, data.load_block]
    link_of = {switch.name: k for k, link in enumerate(links) for switch in link.switches}
    dead, states = set(data.case.unsupplied), []
    for t, layout in enumerate(layouts):
        out, own = data.conditions[t].outages, [cell for cell in cells if cell.period == t]
        closed = (
            switch.name
            for switch in data.case.network.switches
            if switch.name not in out
            and (link_of[switch.name] in layout.closed if switch.name in link_of else switch.closed)
        )
        voltages = {
            cell.flow.former.name: Setpoint(voltage_pu=cell.settings.voltage)
            for cell in own
            if cell.flow.former
        }
        dark = zip(data.loads, ~live[t], strict=True)
        settings = dict(pair for cell in own for pair in _settings(cell))
        states.append(
            NetworkState(
                start=t,
                stop=t + 1,
                closed=tuple(closed),
                outages=tuple(sorted(out)),
                grid_forming=tuple(voltages),
                shed_loads=tuple(load.name for load, off in dark if off or load.name in dead),
                dispatch=voltages,
                taps={n: value for n, value in settings.items() if not isinstance(value, bool)},
                capacitors={n: value for n, value in settings.items() if isinstance(value, bool)},
            )
        )
    return states


def merged(states: Sequence[NetworkState]) -> list[NetworkState]:
    """The states, with each run of like ones as one."""
    runs = (
        list(run) for _, run in groupby(states, lambda s: s.model_dump(exclude={"start", "stop"}))
    )
    return [run[0].model_copy(update={"stop": run[-1].stop}) for run in runs]


def schedule_of(
    data: TimelineData, layouts: Layouts, cells: Sequence[PeriodCell], load: np.ndarray
) -> Schedule:
    """The expected `load` by period, and the rule of each DER that ever runs."""
    periods, step_h, corners = len(layouts), data.horizon.step_h, {}
    for k in np.flatnonzero(data.dispatchable).tolist():
        kva, der = np.zeros((periods, 4), dtype=complex), data.ders[k]
        for t, cell in (own := cells_of(cells, k)).items():
            kva[t] = np.nan_to_num(cell.kva[k, :4]).round(6) + 0.0
        ceiling: tuple[float, ...] = ()
        if own and k in data.stores:
            budget = energy_budget(data, cells, k)
            fullest = der.stored_kwh - np.cumsum(drawn_kw(der, budget.window_kw[:, 0])) * step_h
            if not (fullest <= budget.ceiling_kwh).all():
                ceiling = tuple(np.fmin(budget.ceiling_kwh, der.capacity_kwh).round(6).tolist())
        if own:
            corners[der.name] = DerCorners(
                kw=kva.real.tolist(), kvar=kva.imag.tolist(), ceiling_kwh=ceiling
            )
    series = [tuple(column) for column in load.T.tolist()]
    names = (each.name for each in data.loads)
    stopping = sorted({k for layout in layouts for k in layout.stopped})
    return Schedule(
        step_h=step_h,
        load=series[0] if len(set(series)) == 1 else dict(zip(names, series, strict=True)),
        on={data.ders[k].name: tuple(k not in each.stopped for each in layouts) for k in stopping},
        corners=corners,
    )


def read_layouts(data: TimelineData, plan: Plan) -> Layouts:
    """The layouts of a plan that has a state for every period."""
    on, found = plan.schedule.on if plan.schedule else {}, []
    for t, state in enumerate(by_period(plan, data.horizon.periods)):
        closed = {
            k
            for k, link in enumerate(data.graph.links)
            if link.name not in state.outages
            and (k in data.unswitched or link.name in state.closed)
        }
        formers = [f for f, der in enumerate(data.formers) if der.name in state.grid_forming]
        stopped = {k for k, der in enumerate(data.ders) if der.name in on and not on[der.name][t]}
        found.append(data.layout(t, closed, formers, stopped))
    return tuple(found)


def read_settings(flow: AreaFlow, plan: Plan, t: int) -> Settings:
    """An area's voltage and steps in one period of a plan, with no dispatch."""
    state, network = by_period(plan, t + 1)[t], flow.network
    steps = network.today.copy()
    for k, branch in enumerate(network.adjustable):
        if isinstance(branch, Transformer) and branch.name in state.taps:
            winding = network.regulated[k][1]
            moved = state.taps[branch.name] - branch.windings[winding].tap
            steps[k] = round(moved / (branch.windings[winding].tap_step or 1))
        elif branch.name in state.capacitors:
            steps[k] = state.capacitors[branch.name]
    point = state.dispatch.get(flow.former.name) if flow.former else None
    return Settings((point and point.voltage_pu) or 1.0, steps, np.zeros((0, 4), dtype=complex))


def _settings(cell: PeriodCell) -> Iterator[tuple[str, float | bool]]:
    network, steps = cell.flow.network, cell.settings.steps
    for k in cell.flow.adjustable.tolist():
        branch = network.adjusted(k, steps[k])[0]
        if isinstance(branch, Transformer):
            yield branch.name, float(branch.windings[network.regulated[k][1]].tap)
        elif steps[k] >= 0:
            yield branch.name, bool(steps[k])
