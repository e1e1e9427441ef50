"""Every tree, in the order of a floor under its cost."""

import heapq
import math
from collections.abc import Callable, Iterator

import numpy as np

from feederproof.models.branchflow.forest import Forest
from feederproof.models.resize.floors import Floors
from feederproof.models.resize.setting import Setting

_MOST_BUSES = 1500  # a forest's matrices are dense
_MOST_WORK = 3e8  # trees times branches times periods, which take about a minute
_BATCH = 60_000  # of the same, which fit the processor's cache
_FEW_TREES = 200  # that are worth listing where they have no floors


def ranked_trees(
    setting: Setting, time_left: Callable[[], float]
) -> Iterator[tuple[float, np.ndarray]]:
    """All trees, each with a floor under it and all later ones; or none, if they are too many."""
    choices, view, outputs = setting.choices, setting.view, setting.outputs
    forest = None
    if view and len(view.buses) <= _MOST_BUSES and outputs.capped.may_clip(outputs.cap_range[0]):
        forest = Forest.of(view, choices.live, choices.usable, choices.first_tree)
    size = len(forest.z) * setting.periods if forest else 0
    opened = choices.every_tree(_MOST_WORK / size if forest else _FEW_TREES)
    if opened is None:
        return
    order: Iterator[tuple[float, int]] = ((-math.inf, k) for k in range(len(opened)))
    if forest:
        batch, slack = _BATCH // size + 1, setting.case.study.solver.gap / 4
        order = _best_first(Floors(setting, forest), opened, batch, slack, time_left)
    for floor, k in order:
        yield floor, choices.usable & ~np.isin(np.arange(len(choices.usable)), opened[k])


def _best_first(
    floors: Floors, opened: np.ndarray, batch: int, slack: float, time_left: Callable[[], float]
) -> Iterator[tuple[float, int]]:
    """Give all trees a rough floor, and refine the lowest until one is within `slack` of them."""
    sample = opened[:: len(opened) // batch + 1]
    floors.reprice(sample[floors.fine(sample).argmin()])
    rough = np.zeros(len(opened))
    for first in range(0, len(opened), batch):
        if time_left() <= 0:
            return
        rough[first : first + batch] = floors.rough(opened[first : first + batch])
    order = np.argsort(rough, kind="stable")
    # Each heap holds floors with the trees that they are under: in batches, then one at a time.
    batches = [(rough[order[first]], first) for first in range(0, len(order), batch)]
    fine, own = list[tuple[float, int]](), list[tuple[float, int]]()
    while heaps := [heap for heap in (own, fine, batches) if heap]:
        lowest = min(heaps, key=lambda heap: heap[0][0])
        floor, k = lowest[0]
        if own and (own[0][0] <= floor + slack * abs(floor) or time_left() <= 0):
            yield float(floor), heapq.heappop(own)[1]
            continue
        heapq.heappop(lowest)
        if lowest is fine:
            better = floors.own(opened[k]) if math.isfinite(floor) else floor
            heapq.heappush(own, (max(floor, better), k))
        else:
            part = order[k : k + batch]
            for pair in zip(np.maximum(floors.fine(opened[part]), rough[part]), part, strict=True):
                heapq.heappush(fine, pair)
