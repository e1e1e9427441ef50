"""The compiled schedule problem, and the translation between its first stage and a plan."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from feederproof._errors import InputError
from feederproof.models.components.dispatcher import Readout
from feederproof.models.components.topology import read_topology
from feederproof.models.engine.master import first_stage_program
from feederproof.models.engine.multistage.stages import Staged
from feederproof.models.formulations.fixed_topology import lossy_distflow
from feederproof.models.problems.schedule.data import Day, is_store, is_unit
from feederproof.models.problems.schedule.dispatch import Dispatch
from feederproof.models.problems.schedule.groupings import source_groupings
from feederproof.models.problems.schedule.model import build_schedule
from feederproof.network import Transformer
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.plan import Plan, Schedule, Setpoint
from feederproof.study.plan.commands import peak_period
from feederproof.study.plan.operate import completed


class Planner:
    """One day's model under one set of margins."""

    def __init__(self, day: Day, extend: Callable[[Any], None] | None = None) -> None:
        self.day, self._nominal = day, day.bands.centre.reshape(1, -1)
        self._expected = expected = day.loads(self._nominal)[0]
        self._peak = peak_period(day.case.network, expected)
        self._model = model = build_schedule(day, lossy_distflow(day.case, expected[self._peak]))
        if extend:
            extend(model.problem.model)
        self._matrices = matrices = model.problem.compile()
        y_stage = np.array([_period(variable, day.periods) for variable in matrices.y_variables])
        u_stage = np.arange(self._nominal.size) % day.periods
        groupings = [np.repeat(each, day.periods) for each in source_groupings(day)]
        self.staged = Staged.of(matrices, y_stage, u_stage, groupings)
        self._read = Readout(model.problem, matrices, [*map(self._readings, range(day.periods))])

    def dispatch(self, x: np.ndarray) -> Dispatch:
        """The real-time dispatch of a first stage."""
        reactive = {id(each) for output in self._model.outputs for each in output.mvar}
        free = [id(y) in reactive for y in self._matrices.y_variables]
        capped = self.staged.caps.y.indices
        mvar = np.flatnonzero(free & (self._matrices.recourse_cost == 0))
        return Dispatch(self.day, self.staged, x, self._read, np.setdiff1d(mvar, capped))

    def planned_cost(self, x: np.ndarray) -> float:
        """The first-stage cost: that of the day-ahead set-points and trades."""
        self._matrices.load(x)
        return float(pyo.value(self._model.planned_cost))

    def tidied(self, x: np.ndarray) -> np.ndarray:
        """The cheapest set-points among those that leave the recourse and the total cost alone."""
        problem = self.staged.holding(x).problem
        used = abs(problem.rows.x).sum(axis=0) + abs(problem.lazy.x).sum(axis=0) + abs(problem.cost)
        lower, upper = (np.where(used > 0, x, end) for end in (problem.x_lower, problem.x_upper))
        linear = generate_standard_repn(self._model.planned_cost)
        price = dict(zip(map(id, linear.linear_vars), linear.linear_coefs, strict=True))
        cost = np.array([price.get(id(v), 0.0) for v in (*self._matrices.x_variables, None)])
        program = first_stage_program(replace(problem, cost=cost, x_lower=lower, x_upper=upper))
        return np.where(used > 0, x, program.values) if program.solve() == "optimal" else x

    def plan(self, x: np.ndarray, confidence: float) -> Plan:
        """The first stage, with the dispatch of the expected day."""
        day, case, dispatch = self.day, self.day.case, self.dispatch(x)
        operation = dispatch.operate(dispatch.scenarios(self._nominal))
        assert operation.served is not None
        self._matrices.load(x)
        first, loads = self._model.problem.first_stage, [load.name for load in case.network.loads]
        live = [(k, der) for k, der in enumerate(case.network.ders) if day.live[k]]
        outputs = {der.name: self._model.outputs[k] for k, der in live}
        kva = {der.name: operation.der_kva[0, :, k] for k, der in live}
        served = zip(loads, operation.served[0].T, strict=True)
        schedule = Schedule(
            step_h=day.step_h,
            load=dict(zip(loads, map(_series, self._expected.T), strict=True)),
            kw={name: _series(power.real) for name, power in kva.items()},
            kvar={name: _series(power.imag) for name, power in kva.items()},
            on={
                der.name: tuple(pyo.value(on) > 0.5 for on in outputs[der.name].on)
                for _, der in live
                if is_unit(der)
            },
            served={name: _series(share) for name, share in served if share.min() < 1 - 1e-9},
            grid_kw=_kw([first.bought[t] - first.sold[t] for t in range(day.periods)]),
            setpoint_kw={name: _kw(output.planned) for name, output in outputs.items()},
            confidence=confidence,
            margins=tuple((*check, margin) for check, margin in case.margins.by_check.items()),
        )
        at_peak = {
            name: Setpoint(kw=schedule.kw[name][self._peak], kvar=schedule.kvar[name][self._peak])
            for name in kva
        }
        chosen = read_topology(case, self._model.topology)
        return completed(case, Plan(**chosen, dispatch=at_peak, schedule=schedule))

    def first_stage_of(self, plan: Plan) -> np.ndarray:
        """The x of a saved plan, as far as the real-time dispatch depends on it."""
        day, schedule, first = self.day, plan.schedule, self._model.problem.first_stage
        assert schedule is not None
        self._matrices.load(np.zeros(len(self._matrices.cost)))

        def put(variables: Any, what: str, values: Any, factor: float = 1 / BASE_KVA) -> None:
            if values is None or len(values) != day.periods:
                text = f"The plan lacks {day.periods} periods of {what}, so it is not this study's."
                raise InputError(f"{text} Name the study that it came from, or solve this one.")
            for variable, value in zip(variables.values(), values, strict=True):
                variable.set_value(max(value * factor, min(variable.lb, 0)), skip_validation=True)

        put(first.bought, "trade", schedule.grid_kw)
        put(first.sold, "trade", schedule.grid_kw, -1 / BASE_KVA)
        for der, live in zip(day.case.network.ders, day.live, strict=True):
            own, kw = first.der[der.name], schedule.setpoint_kw.get(der.name)
            if live and is_unit(der):
                put(own.mw, der.name, kw)
                if own.component("on") is not None:
                    put(own.on, der.name, schedule.on.get(der.name), 1)
            elif live and der.dispatchable and is_store(der):
                put(own.discharge, der.name, kw)
                put(own.charge, der.name, kw, -1 / BASE_KVA)
        for regulator in day.case.regulators:
            transformer = day.case.network.get(regulator.transformer, Transformer)
            today = transformer.windings[regulator.winding].tap
            moved = plan.taps.get(transformer.name, today) - today
            steps = round(moved / (transformer.windings[regulator.winding].tap_step or 1))
            first.tap[transformer.name].set_value(steps, skip_validation=True)
        for name, on in first.capacitor.items():
            on.set_value(int(plan.capacitors.get(name, False)))
        return np.array([variable.value for variable in self._matrices.x_variables] + [0.0])

    def _readings(self, t: int) -> list[Any]:
        """What `Dispatch.read` gives for one period."""
        day, later, outputs = self.day, self._model.problem.recourse, self._model.outputs
        kw = [load.kw for load in day.case.network.loads]
        zone_mw = np.bincount(day.shed_zone + 1, kw)[1:] / BASE_KVA
        shed = [later.shed[zone, t] for zone in range(len(zone_mw))]
        return [
            *(output.mw[t] for output in outputs),
            *(output.mvar[t] for output in outputs),
            *shed,
            sum(mw * part for mw, part in zip(zone_mw.tolist(), shed, strict=True)),
            sum(output.curtailed[t] for output in outputs if output.curtailed),
            later.surplus[t] + later.deficit[t],
        ]


def _period(variable: Any, periods: int) -> int:
    """A recourse variable's period. One that a user's constraints add may have none."""
    index = variable.index()
    last = index[-1] if isinstance(index, tuple) else index
    return last if last in range(periods) else 0


def _series(values: np.ndarray) -> tuple[float, ...]:
    return tuple((np.round(values, 9) + 0.0).tolist())


def _kw(expressions: Any) -> tuple[float, ...]:
    return _series(np.array([pyo.value(mw) for mw in expressions]) * BASE_KVA)
