"""What the workflow asks of a problem's solver, and what all solvers share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar

from feederproof.models.engine import SearchState
from feederproof.models.search.local import AcSearch
from feederproof.study.case import Case
from feederproof.study.decisions import with_decisions
from feederproof.study.plan import Plan
from feederproof.study.scenarios import Scenarios
from feederproof.study.schema import fault
from feederproof.study.solution import FeasibleShare, Request, Solution


class ProblemSolver(ABC):
    """One for each run, so it may keep whatever does not change between rounds of repair."""

    methods: ClassVar[Collection[str]] = ("auto",)
    repairs_late: ClassVar[bool] = False  # past the time limit, until a plan has passed

    def for_case(self, case: Case) -> "ProblemSolver":
        """The solver that takes this case: this one, or one that it hands over to."""
        return self

    @abstractmethod
    def solve(self, case: Case, request: Request) -> Solution:
        """The best plan in the model, with `case.margins` applied to every limit."""

    def resume(self, case: Case, plan: Plan) -> Solution:
        """A saved plan that has a schedule, with its recourse and its hard scenarios again."""
        text = f"this plan spans periods, and a {case.study.problem} study has one."
        raise fault(case.study, "problem", f"{text} Name the study that it was made for.")

    def decisions(self, case: Case, request: Request) -> Case:
        """The case that every other method is given: with only the switches that it must decide."""
        return with_decisions(case, every_switch=True)

    def ac_search(self, case: Case) -> AcSearch | None:
        """The search that leads, if this problem has one. Its model then proposes and bounds."""
        return None

    def adopt(self, case: Case, found: Solution, request: Request) -> Solution:
        """A plan of the AC search, with this problem's metrics, and priced as `solve` would."""
        return found

    def learn(self, plan: Plan, failing: Scenarios, unreached: Sequence[int]) -> bool:
        """Take in the scenarios at which a plan failed, or the states that no safe order reaches.

        True means that the next solve will answer for them, so that it needs no margins.
        """
        return False

    def confirm(self, plan: Plan, seconds: float) -> bool:
        """Take in that the last solve's plan passed its trial, with so many `seconds` left.

        True asks for another solve, which gives a better plan or the same one again.
        """
        return False

    def conclude(
        self, case: Case, solution: Solution, request: Request, feasible_share: FeasibleShare
    ) -> Solution:
        """The final solution, with whatever comparisons the problem adds."""
        return solution


def as_solution(outcome: SearchState, method: str) -> Solution:
    """The status, bounds and history of an outcome; the caller adds the plan."""
    return Solution(
        status=outcome.status,
        objective=outcome.objective if math.isfinite(outcome.objective) else None,
        bound=outcome.bound if math.isfinite(outcome.bound) else None,
        iterations=len(outcome.history),
        method=method,
        proof=outcome.proof,
        history=tuple(outcome.history),
    )
