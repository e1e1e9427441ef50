"""Column-and-constraint generation: find a worst case cheaply, and prove robustness once."""

import math
import time
from dataclasses import dataclass

import numpy as np

from feederproof.models.robust.adversary import Adversary, Undecided
from feederproof.models.robust.affine import AffineProgram, Policy
from feederproof.models.robust.master import Master
from feederproof.models.robust.matrices import Matrices
from feederproof.models.robust.outcome import ABSOLUTE_GAP, Options, Outcome, describe, relative_gap
from feederproof.models.robust.reduced import Reduced

_CLUSTERS = (6, 40)  # in each part: the first try, and the second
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
        self.master, self.outcome = Master(problem), Outcome()
        self.outcome.scenarios = self.master.scenarios
        self._rng = np.random.default_rng(0)
        self._structure: _Structure | None = None
        self._incumbent: tuple[AffineProgram, Policy] | None = None
        self._exact = True  # false once a choice was excluded without proof
        for u in options.scenarios or [problem.uncertainty.nominal]:
            self.master.add_scenario(u)

    def run(self) -> Outcome:
        outcome, options = self.outcome, self.options
        for start in options.starts:
            if not (options.quick and outcome.x is not None):
                self._examine(start, for_bound=False)
        if options.quick and outcome.x is not None:
            outcome.status = "feasible"
        else:
            self._iterate()
        if self._incumbent:
            self._centre(*self._incumbent)
        return outcome

    def _iterate(self) -> None:
        outcome, master, gap = self.outcome, self.master, self.options.gap
        while self.time_left() > 0:
            # Early masters are solved loosely: their plans mostly serve to find scenarios.
            loose = max(min(outcome.gap / 4, 0.02) if len(outcome.history) < 2 else 0, gap / 2)
            state = master.solve(self.time_left(), loose, outcome.x, self._stopper())
            if state == "infeasible":
                outcome.bound = outcome.objective if self._exact else outcome.bound
            elif self._exact:
                outcome.bound = max(outcome.bound, master.program.bound)
            if state != "infeasible" and master.has_solution and outcome.gap > gap:
                proposal, value, size = master.x, master.program.objective, master.program.rows
                master.activate_violated()
                if relative_gap(outcome.objective, value) > gap / 4:
                    self._examine(np.where(self.problem.integer, proposal, np.nan), for_bound=True)
                    stuck = (
                        master.program.rows == size
                        and relative_gap(outcome.objective, value) > gap / 2
                    )
                    if stuck and self.time_left() > 0:
                        master.exclude(proposal)
                        self._exact = False
            outcome.log(self.options.progress)
            if outcome.gap <= gap:
                outcome.status = "optimal"
                return
            exhausted = (
                not self._exact and relative_gap(outcome.objective, master.program.bound) <= gap
            )
            if state == "infeasible" or exhausted or (self.options.quick and outcome.x is not None):
                if outcome.x is not None:
                    outcome.status = "feasible"
                elif self._exact:
                    outcome.status = "infeasible"
                return
            if state == "stopped" and not master.has_solution:
                return

    def _stopper(self):  # type: ignore[no-untyped-def]
        """End a master solve once it proves the gap, or has a better plan and has had its time."""
        outcome, options = self.outcome, self.options
        began, patience = (
            time.monotonic(),
            min(self.time_left() / 8, 5.0 * 2 ** len(outcome.history)),
        )
        reported = [began]

        def stop(bound: float, value: float) -> bool:
            now = time.monotonic()
            if now > reported[0] + 2:
                reported[0] = now
                options.progress(
                    describe(len(outcome.history) + 1, max(bound, outcome.bound), outcome.objective)
                )
            better = (
                math.isfinite(value) and relative_gap(outcome.objective, value) > options.gap / 4
            )
            proved = relative_gap(outcome.objective, bound) <= options.gap
            return proved or (better and now > began + patience) or self.time_left() <= 0

        return stop

    def _examine(self, fixed: np.ndarray, for_bound: bool) -> None:
        """Prove these integers robust at the least cost, or add what rules that out."""
        master, outcome, gap = self.master, self.outcome, self.options.gap
        if not master.complete(fixed, self.time_left, max(gap, 1e-3 * (not for_bound))):
            return
        x, value = master.x, master.program.objective
        if relative_gap(outcome.objective, value) <= gap / 4:
            return
        known = self._structure
        if known is None or not np.array_equal(
            known.reduced.fixed, np.where(self.problem.structure, x, np.nan), equal_nan=True
        ):
            known = self._structure = _Structure(Reduced(self.problem, x), [])
        allowance = max(gap * abs(value), ABSOLUTE_GAP) / 4
        x[-1] += allowance
        try:
            for clusters in _CLUSTERS[known.tries :]:
                known.tries += 1
                restricted = self._try_affine(known, x, clusters)
                if relative_gap(outcome.objective, value) <= gap / 2:
                    return
                if (not for_bound and outcome.x is not None) or self._climb(known, x):
                    return
                if not restricted:
                    known.tries = len(_CLUSTERS)
                    break
            else:
                if self._climb(known, x):
                    return
            if for_bound:
                self._search(known.reduced, x)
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

    _overtime_end = -math.inf

    def _affine_time(self) -> float:
        return max(self.time_left(), self._overtime_end - time.monotonic())

    def _centre(self, program: AffineProgram, policy: Policy) -> None:
        self.options.progress("centring the set-points")
        self._overtime_end = time.monotonic() + _CENTRING_S
        centred = program.centred(policy, ABSOLUTE_GAP / 10)
        objective = self.outcome.objective
        self._accept(centred, self.outcome.proof, centred=True)
        self.outcome.objective = min(objective, centred.objective)
