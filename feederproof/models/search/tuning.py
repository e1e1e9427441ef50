"""Optimise one area's settings in AC: its former's voltage, taps, capacitors, and DER kW and kvar.

This is sequential quadratic programming. Slopes come from the power flow by differences,
`StepProgram` proposes a step, and the power flow alone says whether the step holds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from feederproof.models.search.flows import AreaFlow, AreaReadings, Settings
from feederproof.models.search.step import HOPELESS, SAFETY, Rest, Slopes, StepProgram
from feederproof.powerflow.circuit import BASE_KVA

_TOLERANCE = 1e-7
_NUDGE = 1e-3
_ROUGH = 1e-5  # pu, for the slope by a whole tap
_STEPS = 6
_LOSS_PASSES = 2
_LESS_LOSS = 0.998  # that a step must bring to be worth taking
_ROUNDING = 0.02  # what rounding the taps may add to the excess


@dataclass(frozen=True, eq=False)
class TuningTrial:
    """Settings, and what the power flow made of them. `excess` is by limit and scenario."""

    settings: Settings
    readings: AreaReadings
    excess: np.ndarray

    @cached_property
    def worst(self) -> float:
        """The greatest weighted excess; infinite if some scenario has no solution."""
        solved = self.readings.flow.converged.all()
        return float(self.excess.max(initial=-1.0)) if solved else np.inf

    @property
    def loss_kw(self) -> float:
        """The worst loss."""
        return float(self.readings.flow.loss_kw.max())

    @property
    def holds(self) -> bool:
        """Whether every limit is kept in every scenario."""
        return self.worst <= _TOLERANCE


class Tuner:
    """`load` has a column of multipliers for each scenario, the nominal one first. `running` says
    which DERs run in each of the first scenarios; by default all do.

    With `held`, each DER keeps one output in all scenarios. With `frozen`, only DER outputs move.
    With settings `at_rest`, as few DERs as will do leave them, and none for the sake of loss.
    """

    def __init__(
        self,
        area: AreaFlow,
        load: np.ndarray,
        running: np.ndarray | None = None,
        *,
        held: bool = False,
        frozen: bool = False,
        at_rest: Settings | None = None,
    ) -> None:
        self.area, self._load, self._held, self._at_rest = area, load, held, at_rest
        self._adjustable = area.adjustable[:0] if frozen else area.adjustable
        self._has_voltage = bool(area.former) and not frozen
        ders = area.network.case.network.ders
        self._kva = np.array([ders[k].kva for k in area.followers])
        self._running = np.ones((len(ders), load.shape[1]), dtype=bool)
        if running is not None:
            self._running[:, : running.shape[1]] = running

    @property
    def has_controls(self) -> bool:
        """Whether anything can be set. If not, the power flow is the last word."""
        return self._has_voltage or bool(len(self._adjustable) or len(self._kva))

    @cached_property
    def resting(self) -> TuningTrial:
        """The trial of the settings at rest."""
        assert self._at_rest
        return self.attempt(self._at_rest)

    def attempt(self, settings: Settings) -> TuningTrial:
        """Solve every scenario with these settings."""
        given = replace(settings, der_kva=settings.der_kva * self._running)
        readings = self.area.read(given, self._load)
        return TuningTrial(settings, readings, self.area.excess(readings.phasors))

    def tuned(self, trial: TuningTrial, polish: bool = False) -> TuningTrial:
        """The first step that holds, or else the nearest miss.

        With `polish`, go on to the least cost, then the most room, then the least loss.
        """
        best, slopes = trial, None
        for number in range(_STEPS if self.has_controls and trial.worst < np.inf else 0):
            if slopes is None or (number % 2 == 0 and not trial.holds) or (polish and number < 3):
                slopes = self._slopes(trial, polish and not self._at_rest)
            rest = Rest(self._at_rest, -self.resting.excess.max(axis=1)) if self._at_rest else None
            program = StepProgram(
                self.area, slopes, trial.settings, self._running, self._held, rest
            )
            step = program.solve(trial.readings.phasors)
            if step is None:
                break
            before, trial = trial, self.attempt(step.settings)
            if trial.holds or trial.worst < best.worst:
                best = trial
            foreseen = step.excess > HOPELESS and trial.worst < 1.5 * step.excess + _ROUNDING
            stalled = number and not trial.holds and trial.worst > 0.9 * before.worst > 0
            done = trial.holds and (not polish or bool(self._at_rest) or step.size < _NUDGE)
            if done or (foreseen and not polish) or stalled or trial.worst == np.inf:
                break
        return best

    def stepped_for_loss(self, trial: TuningTrial) -> TuningTrial:
        """Move one tap or bank at a time, for as long as all holds and the worst loss falls."""
        reach = self.area.network.step_range
        for _ in range(_LOSS_PASSES if trial.holds else 0):
            before = trial
            for k, way in product(self._adjustable.tolist(), (1, -1)):
                while reach[k, 0] <= (step := trial.settings.steps[k] + way) <= reach[k, 1]:
                    steps = np.where(np.arange(len(reach)) == k, step, trial.settings.steps)
                    other = self.attempt(replace(trial.settings, steps=steps))
                    room = min(SAFETY, -trial.worst / 2)
                    if other.worst > -room or other.loss_kw > _LESS_LOSS * trial.loss_kw:
                        break
                    trial = other
            if trial is before:
                break
        return trial

    def _slopes(self, trial: TuningTrial, losses: bool) -> Slopes:
        """At the worst scenario, or with `losses` at the nominal one."""
        area, settings, count = self.area, trial.settings, len(self._kva)
        at = 0 if losses or not trial.excess.size else int(trial.excess.max(axis=0).argmax())
        width = 1 + 2 * count + self._has_voltage
        der_kva = np.repeat((settings.der_kva * self._running)[:, [at]], width, axis=1)
        der_kva[area.followers, 1 + np.arange(count)] += _NUDGE * self._kva
        der_kva[area.followers, 1 + count + np.arange(count)] += 1j * _NUDGE * self._kva
        voltage = settings.voltage + _NUDGE * (np.arange(width) > 2 * count)
        load = self._load[:, [at]]
        near = trial.readings.flow.voltage[:, at]
        moved = area.read(replace(settings, der_kva=der_kva), load.repeat(width, 1), voltage, near)
        columns = [(moved.phasors[:, 1:] - moved.phasors[:, :1]) / _NUDGE]
        for k in self._adjustable:
            steps, way = settings.steps.copy(), 1 - 2 * (settings.steps[k] > 0)
            steps[k] = (
                max(steps[k], 0) + way if k >= len(area.network.regulated) else steps[k] + way
            )
            stepped = Settings(settings.voltage, steps, der_kva[:, :1])
            other = area.read(stepped, load, near=near, tolerance=_ROUGH)
            columns.append((other.phasors - moved.phasors[:, :1]) * way)
        loss = self._loss(moved, 2 * count) if losses else None
        return Slopes(np.nan_to_num(np.hstack(columns)), self._has_voltage, self._adjustable, loss)

    def _loss(self, moved: AreaReadings, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and curvature of the loss in kW by the DERs' outputs: it is Re(i* Z i)."""
        flow, legs = moved.flow, self.area.network.circuit.legs
        across = legs.incidence @ flow.voltage[:, : count + 1]
        drawn = np.divide(flow.leg_mva[:, : count + 1], across, 0 * across, where=across != 0)
        volts, amps = ((each[:, 1:] - each[:, :1]) / _NUDGE for each in (across, drawn))
        curvature = np.nan_to_num(-(volts.T @ amps).real * BASE_KVA)
        sizes, axes = np.linalg.eigh(curvature + curvature.T)
        gradient = np.nan_to_num(flow.loss_kw[1 : count + 1] - flow.loss_kw[0]) / _NUDGE
        return gradient, (axes * np.maximum(sizes, 0)) @ axes.T
