"""What the energy model should learn from a timeline that was settled in AC."""

import math
from collections.abc import Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from feederproof.models.problems.partition.timeline.cell import KW_ROW, PeriodCell
from feederproof.models.problems.partition.timeline.data import TimelineData
from feederproof.models.problems.partition.timeline.lessons import Lessons, RefusedArea
from feederproof.models.problems.partition.timeline.settle import SettledTimeline

_COLLAPSE_SHARE = 0.2  # of what strains it most, which an area with no power flow must shed
_DERATING = (0.005, 0.03)  # the least and the most at a time, of the island's load


def measure_losses(data: TimelineData, settled: SettledTimeline, lessons: Lessons) -> None:
    """Note what each island's DERs give for each kW of its load, on both courses."""
    for cell in settled.cells:
        for light, corner in enumerate((0, 3)):
            demand, given = cell.load[corner] @ cell.rule.load_kw, cell.kva[:, corner].real.sum()
            if cell.former is None:
                lessons.drawn[light, cell.period, list(cell.rule.area.blocks)] = np.nan
            elif demand > 0 and cell.worst < math.inf:
                ratio = np.clip(given / demand, 0.5, 1.5)
                lessons.drawn[light, cell.period, list(cell.rule.area.blocks)] = ratio


def refusals(settled: SettledTimeline, share: float) -> Iterator[RefusedArea]:
    """A cut for each cell that fails, which asks for this `share` of its excess to be shed."""
    for cell in (cell for cell in settled.cells if not cell.holds):
        area = cell.rule.area
        refused = RefusedArea(cell.period, area, settled.layouts[cell.period].stopped, "")
        if cell.worst == math.inf:
            relief = _sagging(cell, settled.courses.cold[cell.period])
            needed = _COLLAPSE_SHARE * share * sum(relief.values())
            yield replace(refused, why="AC has no solution", relief=relief, needed=needed)
            continue
        row, point = map(int, np.unravel_index(cell.excess.argmax(), cell.excess.shape))
        binding = {at: w for at, w in cell.binding.items() if cell.excess[at] > 0} or {
            (row, point): 1
        }
        relief, cold = _relief(cell, settled.courses.cold[cell.period], binding)
        needed = share * sum(weight * cell.excess[at] for at, weight in binding.items())
        broken = [_breach(cell, *at) for at in sorted(binding, key=binding.__getitem__)[::-1]]
        relief |= {block: needed for _, block in broken if block >= 0}  # the limit goes with it
        if sum(relief.values()) + sum(cold.values()) < needed:
            relief, cold = {}, {}
        why = " while ".join(list(dict.fromkeys(text for text, _ in broken))[:2])
        yield replace(refused, why=why, relief=relief, cold_relief=cold, needed=needed)


def derate(settled: SettledTimeline, refused: Iterable[RefusedArea], lessons: Lessons) -> None:
    """Take from each former that ran out of power the kW that its island was asked to shed.

    A cut alone lets the model put other blocks in place of those, and fail by as much again.
    """
    cells = {(cell.period, cell.rule.area): cell for cell in settled.cells}
    for each in refused:
        cell = cells[each.period, each.area]
        points = [point for row, point in cell.binding if row == len(cell.excess) + KW_ROW]
        if cell.former is None or not points or not (relief := sum(each.relief.values())):
            continue
        middle = np.mean(cell.rule.kw_range[:, cell.former, 0])
        if cell.kva[cell.former, points].real.max() > middle:
            share = np.clip(each.needed / relief, *_DERATING)
            lessons.derated[each.period, cell.former] += share * cell.load[0] @ cell.rule.load_kw


def _sagging(cell: PeriodCell, cold: np.ndarray) -> dict[int, float]:
    """Each block's part in the worst limit, at the most load that has a solution; or its kW."""
    for share in (0.6, 0.3, 0.1):
        lighter = copy(cell)
        lighter.load = cell.load * share
        lighter.settings = replace(cell.settings, der_kva=cell.settings.der_kva * share)
        lighter.measure()
        if lighter.worst < math.inf and len(rows := lighter.excess[: len(cell.flow.rows), 0]):
            if relief := _relief(lighter, np.ones(len(cold)), {(int(rows.argmax()), 0): 1.0})[0]:
                return relief
            break
    kw = cell.data.by_block(cell.load[0] * cell.rule.load_kw)
    return {b: float(kw[b]) for b in cell.rule.area.blocks if kw[b] > 0}


def _breach(cell: PeriodCell, row: int, point: int) -> tuple[str, int]:
    """A broken limit in words, and its block or -1."""
    size = float(cell.flow.sizes(cell.phasors[:, [point]])[row, 0])
    check, _, block = cell.flow.breach(row, size)
    if cell.former is not None and row == len(cell.excess) + KW_ROW:
        check = check._replace(kind="kw_max" if size > cell.bounds(row)[1][point] else "kw_min")
    by = cell.excess[row, point] / cell.flow.weight[row]
    amount = f"{by:.4f} pu" if check.kind in ("vmin", "vmax") else f"{max(by, 1e-3):.1%}"
    return f"{check} is exceeded by {amount}", block


def _relief(
    cell: PeriodCell, cold: np.ndarray, binding: Mapping[tuple[int, int], float]
) -> tuple[dict[int, float], dict[int, float]]:
    """How far a weighted sum of excesses falls without each block's loads and DERs, and without
    only its cold load."""
    data, blocks = cell.data, sorted(cell.rule.area.blocks)
    of_loads, of_ders = (where[:, None] == blocks for where in (data.load_block, data.der_block))
    chilled = np.flatnonzero((of_loads & (cold[:, None] > 1)).any(axis=0))
    warmed = np.where(of_loads[:, chilled], cold[:, None], 1)
    falls = np.zeros(len(blocks) + len(chilled))
    for point in {point for _, point in binding}:
        load, kva = cell.load[point][:, None], cell.kva[:, [point]]
        der_kva = np.hstack([kva * ~of_ders, kva.repeat(len(chilled), axis=1)])
        settings = replace(cell.settings, der_kva=der_kva)
        after = cell.flow.read(settings, np.hstack([load * ~of_loads, load / warmed])).phasors
        for row in (row for row, at in binding if at == point):
            now, (low, high) = cell.phasors[row, point], cell.bounds(row)
            along = 1.0 if row >= cell.flow.signed else np.exp(-1j * np.angle(now))
            size = (along * now).real
            way = 1 if size - high[point] > low[point] - size else -1
            weight = way * cell.flow.weight[row] * binding[row, point]
            falls += weight * np.nan_to_num((along * (now - after[row])).real)
    whole, of_cold = np.split(np.maximum(falls, 0), [len(blocks)])
    whole[chilled] -= of_cold
    return (
        {b: fall for b, fall in zip(blocks, whole.tolist(), strict=True) if fall > 1e-9},
        {blocks[k]: fall for k, fall in zip(chilled, of_cold.tolist(), strict=True) if fall > 1e-9},
    )
