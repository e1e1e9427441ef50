"""Solve, try the plan in AC, correct the model where it is wrong, and solve again.

The correction is a margin on each limit: the linear model's error there, measured where that limit
is nearest to binding. Margins are signed, so they also loosen what the model judges too harshly.
"""

import math
import time
from dataclasses import dataclass, field, replace

from feederproof.models.problems.base import ProblemSolver
from feederproof.network import Note
from feederproof.study.case import Case
from feederproof.study.limits import ANY, Check, Margins
from feederproof.study.result import Round
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Request, Solution
from feederproof.validation.checker import CheckerInput
from feederproof.validation.corrections import Trial, try_plan
from feederproof.validation.plan_checker import PlanChecker

_SAFETY = {"vmin": 1e-4, "vmax": 1e-4, "unbalance": 5e-5}  # added to a measured error
_OTHER_SAFETY = 5e-4
_SIGNED_ROUNDS = 3  # after these a margin only grows, so that the rounds must end
_COLLAPSE_PU = 0.02  # added to every lower voltage limit when AC has no solution at all
_FORMER_KINDS = ("kva", "kw_max", "ramp_max", "energy_max", "kvar_max")


@dataclass
class Attempt:
    """A solution with its checker and its trial, which are None if it has no plan."""

    solution: Solution
    checker: PlanChecker | None = None
    trial: Trial | None = None

    @property
    def passed(self) -> bool:
        """Whether the plan held at every trial point."""
        return self.trial is not None and self.trial.passed


@dataclass
class Repair:
    """The rounds so far. `extra` holds points that every trial includes.

    The solver is given `decisions`, and its plans are judged on `case`.
    """

    case: Case
    decisions: Case
    solver: ProblemSolver
    request: Request
    extra: list[Scenarios] = field(default_factory=list)
    rounds: list[Round] = field(default_factory=list)
    solve_seconds: float = 0.0
    _margins: dict[Check, float] = field(default_factory=dict)
    _trials: int = 0
    _held: Attempt | None = None  # that passed, while the solver seeks a better plan

    def __post_init__(self) -> None:
        self._margins = dict(self.case.margins.linearisation_bias)

    def first(self) -> Attempt:
        """The uncorrected model's plan, or with repair on, the first that holds in AC."""
        if self.case.study.validation.repair:
            return self._improved(self._tighten_and_resolve(self._round(None)))
        solution = self.solve(None, 1.0)
        return Attempt(solution, self._checker(solution) if solution.plan else None)

    def retry(self, attempt: Attempt, failing: Scenarios) -> Attempt:
        """Repair a plan that held in its trial and then failed at these points."""
        self.extra.append(failing)
        self._held = None
        return self._tighten_and_resolve(self.record(self.judge(attempt.solution, attempt.checker)))

    def solve(
        self,
        previous: Solution | None,
        share: float,
        incumbent: Solution | None = None,
        quick: bool = False,
    ) -> Solution:
        """Solve the model with the margins so far, in this share of the time left."""
        began, clock = time.monotonic(), self.request.clock.share(share)
        solution = self.solver.solve(
            self.decisions.tightened(Margins(self._margins)),
            replace(self.request, clock=clock, previous=previous, incumbent=incumbent, quick=quick),
        )
        self.solve_seconds += time.monotonic() - began
        return solution

    def record(self, attempt: Attempt) -> Attempt:
        """List an attempt among the rounds."""
        if (plan := attempt.solution.plan) and (trial := attempt.trial):
            facts = {"objective": attempt.solution.objective, "served_kw": plan.served_kw}
            self.rounds.append(Round(**facts, passed=trial.passed, finding=trial.finding))
        return attempt

    def _improved(self, attempt: Attempt) -> Attempt:
        """While the solver has more to search, let a better plan that holds replace this one.

        The rounds that are kept are those that led to the plan.
        """
        why = ""
        while attempt.passed and (plan := attempt.solution.plan):
            self._held, own = attempt, self.rounds
            if not self.solver.confirm(plan, self.request.clock.left()):
                break
            self.rounds = []
            attempt = self._tighten_and_resolve(self._round(attempt.solution))
            if self.rounds and self.rounds[-1].passed:
                why = ""
            else:
                why, self.rounds = self.rounds[-1].finding if self.rounds else why, own
        attempt = self._held or attempt
        notes = [*attempt.solution.notes, *[Note("warning", f"A cheaper plan {why}")] * bool(why)]
        return replace(attempt, solution=replace(attempt.solution, notes=tuple(notes)))

    def _time_left(self) -> float:
        clock = self.request.clock
        must_go_on = self.solver.repairs_late and not (self._held or clock.interrupted)
        return math.inf if must_go_on else clock.left()

    def _tighten_and_resolve(self, attempt: Attempt) -> Attempt:
        """Correct and solve until a plan holds. If none does, return the last that there was."""
        for number in range(self.case.study.validation.repair_rounds):
            if attempt.trial is None or attempt.passed or not self._time_left():
                break
            trial, plan = attempt.trial, attempt.solution.plan
            if not (plan and self.solver.learn(plan, trial.failing, trial.unreached)):
                self.correct(trial, number)
            again = self._round(attempt.solution)
            if again.solution.plan is None:
                text = f"Corrected by AC, the model has no plan. {again.solution.explanation}"
                return replace(attempt, solution=replace(attempt.solution, explanation=text))
            attempt = again
        return attempt

    def _round(self, previous: Solution | None) -> Attempt:
        # Each solve leaves time for the rounds after it.
        solution, held = self.solve(previous, 0.6), self._held
        if held and solution.plan == held.solution.plan:
            return replace(held, solution=solution)
        return self.record(self.judge(solution))

    def _checker(self, solution: Solution) -> PlanChecker:
        assert solution.plan is not None
        return PlanChecker(CheckerInput(self.case, solution.plan, solution.recourse))

    def judge(self, solution: Solution, checker: PlanChecker | None = None) -> Attempt:
        """Try a solution's plan, if it has one, at its hardest points in AC."""
        if solution.plan is None:
            return Attempt(solution)
        self.request.progress("trying a plan in AC")
        checker = checker or self._checker(solution)
        trial = try_plan(checker, solution.worst, self.extra, self._trials, self._time_left)
        self._trials += 1
        if solution.lossy:
            # Such a model's error shows only where a limit fails: all that it is exceeded by.
            before = Margins(self._margins)
            failed = {check: excess for check, excess in trial.excess.items() if excess > 0}
            trial = replace(trial, error={c: before[c] + excess for c, excess in failed.items()})
        self.request.progress(f"the plan {trial.finding}")
        return Attempt(solution, checker, trial)

    def correct(self, trial: Trial, number: int) -> None:
        """Take the errors that a trial measured as the margins, after `number` earlier rounds."""
        before, margins = Margins(self._margins), dict(self._margins)
        for check, error in trial.error.items():
            safety, excess = (
                _SAFETY.get(check.kind, _OTHER_SAFETY) * 1.5**number,
                trial.excess[check],
            )
            margin = error + safety
            if excess > 0 and before[check] > margin - excess:
                # The error alone does not explain this failure, so push by what is left of it.
                margin = max(margin, before[check] + excess + safety) if number else margin
            margins[check] = (
                margin if number < _SIGNED_ROUNDS else max(margin, margins.get(check, margin))
            )
        for kind in _FORMER_KINDS:
            # A former that was not measured would meet much the same losses.
            if errors := [margins[check] for check in trial.error if check.kind == kind]:
                margins[Check(kind, ANY)] = max(min(errors), 0.0)
        if trial.unsolved:
            lows = {Check("vmin", ANY), *(check for check in margins if check.kind == "vmin")}
            margins |= {
                check: max(margins.get(check, 0), before[check]) + _COLLAPSE_PU for check in lows
            }
        self._margins = margins
