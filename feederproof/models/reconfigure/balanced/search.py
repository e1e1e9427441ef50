"""Column-and-constraint generation on a balanced feeder."""

import math
import time
from collections.abc import Callable

import numpy as np

from feederproof.models.branchflow.view import OneLine
from feederproof.models.reconfigure.balanced.arcs import Arcs, Bounds
from feederproof.models.reconfigure.balanced.descent import Descent
from feederproof.models.reconfigure.balanced.master import Master
from feederproof.models.reconfigure.balanced.mesh import Mesh
from feederproof.models.reconfigure.balanced.narrowing import narrow
from feederproof.models.reconfigure.balanced.radial import Radial
from feederproof.models.reconfigure.choices import Choices
from feederproof.models.reconfigure.ledger import DONE, Finding, Ledger
from feederproof.models.robust import TwoStageProblem
from feederproof.models.robust.master import first_stage_program
from feederproof.models.robust.outcome import describe
from feederproof.study.case import Case

_POOL = 60  # trees whose AC solutions place the first tangents
_COARSE = 0.004  # the most of a pooled tree's loss that those tangents may understate
_SPREAD = 0.04  # and about how much of any other tree's
_REPORT_S = 2.0


class BalancedSearch:
    """With the method "auto", branch exchange finds the plans and the master only proves them."""

    def __init__(self, case: Case, view: OneLine, choices: Choices, ledger: Ledger) -> None:
        self.choices, self.ledger, self.mesh = choices, ledger, Mesh(view, choices)
        self._nominal, self._led = case.uncertainty.nominal, case.study.solver.method == "auto"
        problem = TwoStageProblem(case.uncertainty.subset(np.zeros(0, dtype=int)))
        problem.minimize(choices.cost(choices.add_switches(problem)))
        if ledger.request.extend:
            ledger.request.extend(problem.model)
        self._first_stage = problem.compile()
        self._descent = Descent(case, self.mesh, choices, ledger, self._first_stage)
        self.examine = self._descent.examine

    def run(self, starts: list[np.ndarray]) -> None:
        """Fill the ledger, beginning with these trees."""
        ledger = self.ledger
        for tree in starts:
            self._descent.score(tree)
        if self._led:
            for tree in starts:
                self.examine(tree)
            self._descent.explore(min(starts, key=self._descent.score))
            ledger.log()
        if ledger.going:
            self._prove()

    def estimate(self, tree: np.ndarray) -> float:
        """Quickly, what the tree costs at least."""
        return self._descent.score(tree)[1]

    def obstacle(self) -> str:
        """After a search that found no tree to be robust: which limit is in the way."""
        breach = self.examine(self._descent.scored(by_cost=False)[0]).breach
        return f"In the topology found that comes nearest, {breach}." if breach else ""

    def cone_gap(self, found: Finding) -> float:
        """The share by which the cone relaxation understates a tree's worst cost in AC."""
        master = self._master(Arcs(self.mesh))
        master.add_scenario(found.point).touch([Radial(self.mesh, found.tree)], np.zeros(1))
        master.program.set_bounds(np.arange(len(found.tree)), found.tree, found.tree)
        relaxed = min(max(master.solve(math.inf, 0.0, None)[0], 0.0), found.least_cost)
        return 1 - relaxed / found.least_cost if found.least_cost > 0 else 0.0

    def _prove(self) -> None:
        """Alternate between the master and the subproblems until the bounds meet."""
        ledger, arcs = self.ledger, Arcs(self.mesh)
        point, bounds = ledger.scenarios[0] if self._led else self._nominal, None
        if best := ledger.best:
            point, most_mw = best.point, best.cost / self._descent.weight
            bounds = narrow(arcs, Radial(self.mesh, best.tree), point, most_mw)
        master = self._master(arcs)
        self._add_scenario(master, point, bounds)
        excluded: list[Finding] = []
        while ledger.going:
            start = ledger.best.tree if ledger.best and ledger.best not in excluded else None
            seconds, gap = ledger.request.clock.left(), max(ledger.gap, DONE) / 2
            bound, tree = master.solve(seconds, gap, start, self._stopper())
            ledger.iterations += 1
            ledger.raise_bound(bound, excluded)
            if tree is not None and not self.choices.is_tree(tree):
                master.exclude_loops(tree)
            elif tree is not None and not self._learn(master, self.examine(tree)):
                # The cone is loose here, or the finding is all that can be known of this tree.
                master.exclude(np.flatnonzero(tree))
                excluded.append(self.examine(tree))
            ledger.log()
            if tree is None or bound >= ledger.cutoff:
                return

    def _learn(self, master: Master, found: Finding) -> bool:
        """Tighten the master where it has misjudged a tree; say whether that was possible."""
        ledger, tree = self.ledger, found.tree
        excess, cost = self._descent.judge(tree, np.array([flow.point for flow in master.flows]))
        trees = [tree, self._descent.polish(tree)] if self._led else [tree]
        if not ledger.going:
            return True
        understated = cost < min(found.least_cost * (1 - ledger.gap / 4 - DONE), ledger.cutoff)
        missing = not excess and (bool(found.breach) or understated)
        if missing:
            self._add_scenario(master, found.point)
        radials = [Radial(self.mesh, each) for each in trees]
        errors = np.full(len(trees), max(ledger.gap, DONE) / 4 * self._loss_per_bus(radials[0]))
        return sum(flow.touch(radials, errors) for flow in master.flows) > 0 or missing

    def _add_scenario(
        self, master: Master, point: np.ndarray, bounds: Bounds | None = None
    ) -> None:
        """Add a copy of the network, accurate at each known tree as far as its cost matters."""
        ledger, flow = self.ledger, master.add_scenario(point, bounds)
        ledger.add_scenario(point)
        trees = self._descent.scored(by_cost=True)[:_POOL]
        trees = [ledger.best.tree, *trees] if ledger.best else trees
        radials, costs = (
            [Radial(self.mesh, t) for t in trees],
            np.array([*map(self.estimate, trees)]),
        )
        with np.errstate(all="ignore"):
            dearer = np.nan_to_num(costs / costs[0] - 1).clip(0)
        shares = np.minimum(dearer + max(ledger.gap, DONE) / 4, _COARSE)
        flow.touch(radials, shares * self._loss_per_bus(radials[0]))
        flow.spread(_SPREAD * self._loss_per_bus(radials[0]))

    def _loss_per_bus(self, radial: Radial) -> float:
        loss = radial.loss(radial.solve(self._nominal))[0]
        return max(float(np.nan_to_num(loss)), 1e-9) / self.mesh.root

    def _master(self, arcs: Arcs) -> Master:
        program = first_stage_program(self._first_stage)
        return Master(program, arcs, self.choices, self._descent.weight)

    def _stopper(self) -> Callable[[float, float], bool]:
        """End a master solve once it proves the gap, or has a tree when any will do."""
        ledger, outcome, reported = self.ledger, self.ledger.outcome, time.monotonic()

        def stop(bound: float, value: float) -> bool:
            nonlocal reported
            if time.monotonic() > reported + _REPORT_S:
                reported, best = time.monotonic(), max(bound, outcome.bound)
                ledger.request.progress(describe(len(outcome.history) + 1, best, outcome.objective))
            enough = bound >= ledger.cutoff if ledger.best else self._led and value < math.inf
            return enough or not ledger.going

        return stop
