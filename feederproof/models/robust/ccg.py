"""Column-and-constraint generation: find a worst case cheaply, and prove robustness once."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from feederproof.models.robust.adversary import Adversary, Undecided
from feederproof.models.robust.affine import AffineProgram, Policy
from feederproof.models.robust.master import Master
from feederproof.models.robust.matrices import Matrices
from feederproof.models.robust.outcome import ABSOLUTE_GAP, Options, Outcome, describe, relative_gap
from feederproof.models.robust.reduced import Reduced

_CLUSTERS = (1, 6, 40)  # in each part, try by try
_RANDOM_STARTS = 8
_CENTRING_S = 20.0  # allowed beyond the time limit, to finish the plan in hand


def solve_ccg(problem: Matrices, options: Options) -> Outcome:
    """The best robust solution within the gap or the time."""
    return _Search(problem, options).run()


@dataclass
class _Structure:
    """What is known about one choice of the structural integers."""

    reduced: Reduced
    points: list[np.ndarray]
    tries: int = 0


class _Search:
    def __init__(self, problem: Matrices, options: Options) -> None:
        self.problem, self.options, self.time_left = problem, options, options.time_left
        self.master, self.outcome = Master(problem), Outcome(bound=options.bound)
        # Settings are left fractional in the master until that proves to matter.
        self.master.require_whole(problem.structure)
        self.outcome.scenarios = self.master.scenarios
        self._rng = np.random.default_rng(0)
        self._structure: _Structure | None = None
        self._incumbent: tuple[AffineProgram, Policy] | None = None
        self._exact = True  # false once a choice was excluded without proof
        self._overtime_end = -math.inf
        for u in options.scenarios or [problem.uncertainty.nominal]:
            self.master.add_scenario(u)

    def run(self) -> Outcome:
        outcome, options = self.outcome, self.options
        for start in options.starts:
            if not self._satisfied():
                self._examine(start, for_bound=False)
        if self._satisfied():
            outcome.log(options.progress)
            outcome.status = "optimal" if outcome.gap <= options.gap else "feasible"
        else:
            self._iterate()
        if self._incumbent:
            self._centre(*self._incumbent)
        return outcome

    def _satisfied(self) -> bool:
        outcome, options = self.outcome, self.options
        return outcome.gap <= options.gap or (options.quick and outcome.x is not None)

    def _iterate(self) -> None:
        outcome, master, gap = self.outcome, self.master, self.options.gap
        while self.time_left() > 0:
            # Early masters are solved loosely: their plans mostly serve to find scenarios.
            loose = max(min(outcome.gap / 4, 0.02) if len(outcome.history) < 2 else 0, gap / 2)
            state = master.solve(self.time_left(), loose, outcome.x, self._stopper())
            bound, found = master.program.bound, master.has_solution
            if self._exact:
                outcome.bound = (
                    outcome.objective if state == "infeasible" else max(outcome.bound, bound)
                )
            if state != "infeasible" and found and outcome.gap > gap:
                self._follow_up()
            outcome.log(self.options.progress)
            if outcome.gap <= gap:
                outcome.status = "optimal"
                return
            exhausted = not self._exact and relative_gap(outcome.objective, bound) <= gap
            if state == "infeasible" or exhausted or self._satisfied():
                if outcome.x is not None:
                    outcome.status = "feasible"
                elif self._exact:
                    outcome.status = "infeasible"
                return
            if state == "stopped" and not found:
                return

    def _follow_up(self) -> None:
        """Examine the master's proposal, and see that the master cannot return it unchanged."""
        outcome, master, problem, gap = self.outcome, self.master, self.problem, self.options.gap
        proposal, value, size = master.x, master.objective, master.program.rows
        master.activate_violated()
        if relative_gap(outcome.objective, value) <= gap / 4:
            return
        self._examine(np.where(master.whole, proposal, np.nan), for_bound=True)
        open_gap = relative_gap(outcome.objective, value) > gap / 2
        if master.program.rows == size and open_gap and self.time_left() > 0:
            if (master.whole != problem.integer).any():
                master.require_whole(problem.integer)
                self._structure = None
            else:
                master.exclude(proposal)
                self._exact = False

    def _stopper(self) -> Callable[[float, float], bool]:
        """End a master solve once it proves the gap, or has a better plan and has had its time."""
        outcome, options = self.outcome, self.options
        began = reported = time.monotonic()
        patience = min(self.time_left() / 8, 5.0 * 2 ** len(outcome.history))

        def stop(bound: float, value: float) -> bool:
            nonlocal reported
            now, best = time.monotonic(), outcome.objective
            if now > reported + 2:
                reported = now
                options.progress(
                    describe(len(outcome.history) + 1, max(bound, outcome.bound), best)
                )
            better = math.isfinite(value) and relative_gap(best, value) > options.gap / 4
            proved = relative_gap(best, bound) <= options.gap
            return proved or (better and now > began + patience) or self.time_left() <= 0

        return stop

    def _examine(self, fixed: np.ndarray, for_bound: bool) -> None:
        """Prove these integers robust at the least cost, or add what rules that out."""
        master, outcome, gap = self.master, self.outcome, self.options.gap
        if not master.complete(fixed, self.time_left, max(gap, 1e-3 * (not for_bound))):
            return
        x, value = master.x, master.objective
        if relative_gap(outcome.objective, value) <= gap / 4:
            return
        known, structure = self._structure, np.where(self.problem.structure, x, np.nan)
        if known is None or not np.array_equal(known.reduced.fixed, structure, equal_nan=True):
            known = self._structure = _Structure(Reduced(self.problem, x), [])
        # The adversary judges the master's own x, whose settings may be fractions.
        exact = master.unrounded
        exact[-1] += max(gap * abs(value), ABSOLUTE_GAP) / 4
        try:
            for clusters in _CLUSTERS[known.tries :] or [0]:
                if clusters:
                    restricted = self._try_affine(known, x, clusters)
                    known.tries = known.tries + 1 if restricted else len(_CLUSTERS)
                if relative_gap(outcome.objective, value) <= gap / 2:
                    return
                if (
                    not for_bound
                    and self._incumbent
                    and self._incumbent[0].reduced is known.reduced
                ):
                    return
                if self._climb(known, exact):
                    return
                if known.tries == len(_CLUSTERS):
                    break
            if for_bound and (master.whole == self.problem.integer).all():
                self._search(known.reduced, exact)
        except Undecided:
            return

    def _try_affine(self, known: _Structure, x: np.ndarray, clusters: int) -> bool:
        program = AffineProgram(known.reduced, clusters, self._affine_time)
        policy = program.cheapest(x)
        rows, known.points = program.binding()
        if policy and policy.objective < self.outcome.objective:
            self._incumbent = program, policy
            proof = "an affine dispatch policy meets every limit all over the set"
            if program.restricted:
                proof += f", following the totals of {program.clusters} groups of uncertain values"
            self._accept(policy, proof, centred=True)
        if not policy:
            self.master.activate(rows)
        return program.restricted

    def _climb(self, known: _Structure, x: np.ndarray) -> bool:
        uncertainty, size = self.problem.uncertainty, self.problem.size
        adversary = Adversary(known.reduced, x)
        starts = [
            *uncertainty.worst(np.array([size, -size])),
            *known.points,
            *self.master.scenarios,
        ]
        found = adversary.climb(starts, self.time_left)
        if found is None:
            random = self._rng.normal(size=(_RANDOM_STARTS, len(size)))
            found = adversary.climb(uncertainty.worst(random), self.time_left)
        return found is not None and self.master.add_scenario(found)

    def _search(self, reduced: Reduced, x: np.ndarray) -> None:
        adversary, end = Adversary(reduced, x), self.time_left() / 2
        found, proof = adversary.search(
            lambda: self.time_left() - end if math.isfinite(end) else math.inf
        )
        if found is not None:
            self.master.add_scenario(found)
            return
        nominal = self.problem.uncertainty.nominal
        adversary.violation(nominal)
        objective = float(self.problem.cost @ x + self.problem.offset)
        if objective < self.outcome.objective:
            self._incumbent = None
            self._accept(
                Policy(x, reduced.recourse(x, adversary.z, nominal), objective), proof, False
            )

    def _accept(self, policy: Policy, proof: str, centred: bool) -> None:
        outcome = self.outcome
        outcome.x, outcome.y, outcome.objective = policy.x, policy.y, policy.objective
        outcome.proof, outcome.centred = proof, centred

    def _affine_time(self) -> float:
        return max(self.time_left(), self._overtime_end - time.monotonic())

    def _centre(self, program: AffineProgram, policy: Policy) -> None:
        self.options.progress("centring the set-points")
        self._overtime_end = time.monotonic() + _CENTRING_S
        centred = program.centred(policy, ABSOLUTE_GAP / 10)
        objective = self.outcome.objective
        self._accept(centred, self.outcome.proof, centred=True)
        self.outcome.objective = min(objective, centred.objective)
