"""Bound the worst recourse cost from above, by a policy that sees only a few stages at a time.

Each row that links two stages is cut in two at a window, so that the stages can be solved apart.
A stage is low if its scenario lies below nominal, and high otherwise, and each window depends on
which of the stages around it are low. The worst sequence is then a longest path, in which the
budgets enter by their multipliers. Cost is convex, so it is enough to try each stage's corners.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederproof.models.robust.master import first_stage_program
from feederproof.models.robust.matrices import Rows
from feederproof.models.robust.stage_split import Corners, Split
from feederproof.models.robust.stages import SecondStage

Pattern = tuple[int, ...]  # for each stage in sight, 1 if it is high
_FAR = 1e9


class Sight(NamedTuple):
    """How many stages before and after its own a stage's recourse depends on."""

    behind: int
    ahead: int


class Block(NamedTuple):
    """One stage's recourse at one of its corners, when the stages in sight follow a pattern."""

    stage: int
    pattern: Pattern
    corner: int


@dataclass(frozen=True, eq=False)
class Ceiling:
    """A first stage whose cost is at most `objective` all over the set.

    `weights` are the duals of the blocks: the mix of scenarios against which no x does better.
    """

    x: np.ndarray
    objective: float
    weights: dict[Block, float]


class StagePolicy:
    """The cheapest such policy, and the continuous x with it. Blocks enter as they are needed."""

    def __init__(self, split: Split, corners: Corners, sight: Sight, active: np.ndarray) -> None:
        self.staged = staged = split.staged
        self._corners, self._sight, self._window_stage = corners, sight, split.window_stage
        self._high = (corners.height >= 0).astype(int)
        beyond = [[1]]  # the time outside the horizon counts as high
        kinds = [np.unique(each).tolist() for each in self._high.T]
        kinds = beyond * sight.behind + kinds + beyond * sight.ahead
        self._in_sight = [kinds[t : t + sum(sight) + 1] for t in range(staged.count)]

        self.second = SecondStage(staged)
        self.second.activate(np.flatnonzero(active))
        self._enforced = np.zeros_like(active)
        self._lazy_stage = staged.span(staged.problem.lazy)[1]
        own = staged.span(staged.constraints)[1]
        self._rows = [[self._local(staged.constraints[own == t], t)] for t in range(staged.count)]
        self._columns: dict[Block, np.ndarray] = {}
        self._cost_row: dict[Block, int] = {}

        self._program = program = first_stage_program(split.uncut)

        def free(*shape: int) -> np.ndarray:
            return program.add_columns(np.full(math.prod(shape), -np.inf), np.inf).reshape(shape)

        self._windows = free(*[2] * sum(sight), len(self._window_stage))
        self._so_far = free(staged.count + 1, *[2] * sum(sight))
        program.set_bounds(self._so_far[0].ravel(), 0.0, 0.0)
        self._limits = staged.problem.uncertainty.spending[1]
        self._prices = program.add_columns(np.zeros(len(self._limits)), _FAR)
        for pattern in product(*self._in_sight[-1][1:]):
            columns = np.array([staged.epigraph, self._so_far[-1][pattern], *self._prices])
            program.add_rows(np.array([[-1, 1, *self._limits]]), -np.inf, 0.0, columns)

    def solve(
        self, known: Iterable[Block], gap: float, to_beat: float, time_left: Callable[[], float]
    ) -> Ceiling | None:
        """The lowest ceiling to within the gap, if there is one. `known` blocks once mattered.

        Once no ceiling can be below `to_beat`, an infinite one is returned, for its weights.
        """
        best, program, new = None, self._program, self._seeds(known)
        while time_left() > 0:
            changed = self._enforce() + len(new)
            for block in sorted(new):
                self._add_block(block)
            if not changed or program.solve(time_left()) != "optimal":
                break
            values, slack = program.values, gap * abs(program.objective)
            x, prices = values[: self.staged.epigraph + 1], values[self._prices]
            if program.objective >= to_beat:
                return best or Ceiling(x, math.inf, self._weights())
            costs = self._price(values, time_left)
            if costs is None:
                break
            costs -= (self._corners.spent @ prices).T.reshape(
                len(costs), *[1] * (costs.ndim - 2), -1
            )
            worst = self._longest_path(costs) + prices @ self._limits
            objective = float(self.staged.first_cost(x) + worst)
            if objective < (best.objective if best else math.inf):
                best = Ceiling(np.append(x[:-1], worst), objective, self._weights())
            if objective <= program.objective + slack:
                break
            new = self._violated(costs, values[self._so_far], slack / self.staged.count / 2)
        return best

    def _weights(self) -> dict[Block, float]:
        duals = -self._program.duals
        return {block: duals[row] for block, row in self._cost_row.items() if duals[row] > 1e-9}

    def _corners_of(self, stage: int, pattern: Pattern) -> np.ndarray:
        return np.flatnonzero(self._high[:, stage] == pattern[self._sight.behind])

    def _seeds(self, known: Iterable[Block]) -> set[Block]:
        height, wanted = self._corners.height, defaultdict(set)
        for block in known:
            wanted[block.stage].add(block.corner)
        return {
            Block(stage, pattern, corner)
            for stage, kinds in enumerate(self._in_sight)
            for ends in [{0, height[:, stage].argmax(), height[:, stage].argmin()}]
            for pattern in product(*kinds)
            for corner in self._corners_of(stage, pattern).tolist()
            if corner in ends or corner in wanted[stage]
        }

    def _local(self, rows: Rows, stage: int) -> tuple[Rows, sparse.csr_array]:
        """Rows of one stage, with their matrix over x, the windows and that stage's y."""
        own = rows.y[:, np.flatnonzero(self.staged.y_stage == stage)]
        return rows, sparse.hstack([rows.x, own], format="csr")

    def _add_block(self, block: Block) -> None:
        staged, program, (stage, pattern, corner) = self.staged, self._program, block
        mine, u = staged.y_stage == stage, self._corners.points[corner]
        y = program.add_columns(staged.problem.y_lower[mine], staged.y_upper(u)[mine])
        windows = self._windows[pattern[1:]], self._windows[pattern[:-1]]
        self._columns[block] = np.concatenate([np.arange(staged.epigraph + 1), *windows, y])
        for part in self._rows[stage]:
            self._add_rows(block, *part)
        ends = self._so_far[stage][pattern[:-1]], self._so_far[stage + 1][pattern[1:]]
        row = np.r_[staged.problem.recourse_cost[mine], -self._corners.spent[corner, stage], 1, -1]
        self._cost_row[block] = program.rows
        program.add_rows(row[None, :], -np.inf, 0.0, np.r_[y, self._prices, ends])

    def _add_rows(self, block: Block, rows: Rows, matrix: sparse.csr_array) -> None:
        shift = rows.u @ self._corners.points[block.corner]
        self._program.add_rows(matrix, rows.lower - shift, rows.upper - shift, self._columns[block])

    def _enforce(self) -> int:
        """Give the blocks the lazy rows that pricing has needed."""
        new = np.flatnonzero(self.second.active & ~self._enforced)
        self._enforced[new] = True
        for stage in np.unique(self._lazy_stage[new]):
            part = self._local(self.staged.problem.lazy[new[self._lazy_stage[new] == stage]], stage)
            self._rows[stage].append(part)
            for block in (block for block in self._columns if block.stage == stage):
                self._add_rows(block, *part)
        return len(new)

    def _price(self, values: np.ndarray, time_left: Callable[[], float]) -> np.ndarray | None:
        """The cost of every block, by stage, pattern and corner."""
        x, windows = values[: self.staged.epigraph + 1], values[self._windows]
        (behind, ahead), after = self._sight, self._window_stage
        stages, each = np.arange(self.staged.count), np.arange(len(after))
        can_be_low = np.array([[0 in kinds for kinds in seen] for seen in self._in_sight])
        costs = np.full((len(stages), *[2] * (behind + ahead + 1), len(self._high)), np.nan)
        # All stages are solved at once, each under the nearest pattern that it can have.
        arounds = [np.insert(p, behind, 0) for p in product((0, 1), repeat=behind + ahead)]
        for corner, u in enumerate(self._corners.points):
            arounds.reverse()  # each solve then starts from a like one
            for around in arounds:
                patterns = np.where(can_be_low, around, 1)
                patterns[:, behind] = self._high[corner]
                early = windows[(*patterns[after, 1:].T, each)]
                late = windows[(*patterns[after + 1, :-1].T, each)]
                self.second.hold(np.concatenate([x, early, late]))
                response = self.second.solve(u) if time_left() > 0 else None
                if response is None:
                    return None
                cost = np.where(response.broken, np.inf, response.costs)
                costs[(stages, *patterns.T, corner)] = cost
        return costs

    def _longest_path(self, costs: np.ndarray) -> float:
        so_far: dict[Pattern, float] = defaultdict(float)
        for stage, kinds in enumerate(self._in_sight):
            onward: dict[Pattern, float] = defaultdict(lambda: -math.inf)
            for pattern in product(*kinds):
                step = costs[stage][pattern][self._corners_of(stage, pattern)].max()
                assert not np.isnan(step)
                onward[pattern[1:]] = max(onward[pattern[1:]], so_far[pattern[:-1]] + step)
            so_far = onward
        return max(so_far.values())

    def _violated(self, costs: np.ndarray, so_far: np.ndarray, slack: float) -> set[Block]:
        """For each stage and pattern, the dearest corner that costs more than is allowed for."""
        found: set[Block] = set()
        for stage, kinds in enumerate(self._in_sight):
            for pattern in product(*kinds):
                among = self._corners_of(stage, pattern)
                cost = costs[stage][pattern][among]
                allowed = so_far[stage + 1][pattern[1:]] - so_far[stage][pattern[:-1]] + slack
                order = among[np.argsort(-cost)[: (cost > allowed).sum()]].tolist()
                blocks = (Block(stage, pattern, corner) for corner in order)
                found.update(islice((block for block in blocks if block not in self._columns), 1))
        return found


def draw_corners(ceiling: Ceiling, stages: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Sequences of corners in which each block has about the share that its weight gives it."""
    choices = defaultdict(list)
    for block in ceiling.weights:
        choices[block.stage, block.pattern[:-1] if block.stage else ()].append(block)
    corners = np.zeros((count, stages), dtype=int)
    waiting: dict[Pattern, list[int]] = {(): list(range(count))}
    for stage in range(stages):
        onward = defaultdict(list)
        for seen, rows in waiting.items():
            if blocks := choices[stage, seen]:
                ends = np.cumsum([ceiling.weights[block] for block in blocks])
                marks = (rng.permutation(len(rows)) + rng.random()) / len(rows) * ends[-1]
                for row, pick in zip(rows, np.searchsorted(ends, marks), strict=True):
                    corners[row, stage] = blocks[pick].corner
                    onward[blocks[pick].pattern[1:]].append(row)
        waiting = onward
    return corners
