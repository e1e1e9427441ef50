"""Seek the loadings that are hardest in AC. Random samples cluster near nominal; these do not."""

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from feederproof.study.scenarios import Scenarios
from feederproof.validation.bench import Bench
from feederproof.validation.controls import Read, Tangent
from feederproof.validation.judge import Judge, Judgement
from feederproof.validation.points import Points

_RANDOM_CORNERS = 24
_CORRELATED = 60
_TARGETS = 48  # limits that are climbed toward
_RESTARTS = 8  # points from which the climb goes on against the best redispatch
_STEP = 1e-3
_BATCH = 200
_slopes: WeakKeyDictionary[Judge, tuple[np.ndarray, Tangent]] = WeakKeyDictionary()


def hard_points(
    judge: Judge, worst: Scenarios | None, rng: np.random.Generator
) -> tuple[list[str], Scenarios]:
    """Named scenarios, the nominal one first."""
    names, parts = ["nominal"], [judge.proposer.nominal]
    if worst is not None and len(worst):
        names += [f"optimiser's scenario {k + 1}" for k in range(len(worst))]
        parts.append(worst)
    case = judge.subject.case
    if case.study.validation.search and case.uncertainty.zones and not judge.subject.recourse:
        for finder in (_corners, _climbs):
            found = dict(finder(judge, Scenarios.joined(parts), rng))
            names += found
            parts += [Scenarios.snapshots(np.array(list(found.values())))] if found else []
    return names, Scenarios.joined(parts)


def load_tangent(bench: Bench, read: Read, point: Points, rows: np.ndarray) -> Tangent:
    """The response of some checks to each load, with the dispatch held. Other rows read zero."""
    live = [load.terminal.bus in bench.circuit.buses for load in bench.network.loads]
    varying = np.flatnonzero((bench.case.uncertainty.zone >= 0) & live)
    plain, circles = rows[rows < bench.plain], rows[rows >= bench.plain] - bench.plain
    # Untouched pages of these zeros take no memory.
    plain_slope = np.zeros((bench.plain, len(point.load)))
    phasor_slope = np.zeros((len(bench.radius), len(point.load)), dtype=complex)
    for start in range(0, max(len(varying), 1), _BATCH):
        batch = varying[start : start + _BATCH]
        load = np.repeat(point.load, len(batch) + 1, axis=1)
        load[batch, np.arange(1, len(batch) + 1)] += _STEP
        part = Tangent.of(bench, read, point.with_load(load), _STEP)
        plain_slope[np.ix_(plain, batch)] = np.nan_to_num(part.plain_slope[plain])
        phasor_slope[np.ix_(circles, batch)] = np.nan_to_num(part.phasor_slope[circles])
    return Tangent(part.plain, part.phasors, plain_slope, phasor_slope)


def _corners(
    judge: Judge, _: Scenarios, rng: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    uncertainty, loads = judge.subject.case.uncertainty, judge.bench.network.loads
    size = np.array(
        [abs(complex(d.kw, d.kvar)) * (d.terminal.bus in judge.bench.circuit.buses) for d in loads]
    )
    directions = {"all loads high": size, "all loads low": -size}
    for phase in (1, 2, 3):
        on = np.where([load.terminal.nodes[0] == phase for load in loads], size, -size)
        directions |= {
            f"phase {phase} high, others low": on,
            f"phase {phase} low, others high": -on,
        }
    directions |= {
        f"random corner {k + 1}": size * rng.normal(size=len(size)) for k in range(_RANDOM_CORNERS)
    }
    yield from zip(directions, uncertainty.worst(np.array(list(directions.values()))), strict=True)
    for k, load in enumerate(uncertainty.sample(rng, _CORRELATED, correlation=0.8)):
        yield f"correlated sample {k + 1}", load


def _climbs(
    judge: Judge, known: Scenarios, _: np.random.Generator
) -> Iterator[tuple[str, np.ndarray]]:
    """Follow AC sensitivities to the vertex that is worst for each near-binding limit."""
    bench, uncertainty = judge.bench, judge.subject.case.uncertainty
    seen = judge.in_ac(known, "none")
    nearness = np.nan_to_num(seen.excess, nan=-np.inf) * bench.weight[:, None]
    order = np.argsort(-np.where(bench.soft, nearness.max(axis=1), -np.inf))[
        : min(bench.soft.sum(), 40 * _TARGETS)
    ]
    if not len(order) or np.isnan(seen.excess[:, 0]).any():
        return
    # The slopes take a power flow for each load, so a plan's trial and its verdict share them.
    if judge not in _slopes:
        _slopes[judge] = order, load_tangent(bench, bench.read_ac, seen.points[[0]], order)
    order, tangent = order[np.isin(order, _slopes[judge][0])], _slopes[judge][1]
    targets: dict[bytes, tuple[int, np.ndarray]] = {}
    by_kind = [order[bench.kind[order] == kind] for kind in dict.fromkeys(bench.kind[order])]
    # Each kind of limit takes turns, so that thousands of like voltages do not crowd out the rest.
    for row in (
        rows[k] for k in range(max(map(len, by_kind))) for rows in by_kind if k < len(rows)
    ):
        slope = tangent.slopes(np.array([row]), seen.readings.phasors[:, nearness[row].argmax()])
        vertex = uncertainty.worst(slope)[0]
        targets.setdefault(vertex.tobytes(), (row, vertex))
        if len(targets) == _TARGETS:
            break
    vertices = np.array([vertex for _, vertex in targets.values()])
    yield from ((f"climb toward {bench.checks[row]}", vertex) for row, vertex in targets.values())
    if judge.redispatcher.usable:
        for turn in (1, 2):
            vertices = _against_redispatch(
                judge, tangent, judge.in_ac(Scenarios.snapshots(vertices), "none")
            )
            yield from (
                (f"climb {turn}.{k + 1} against the redispatch", v) for k, v in enumerate(vertices)
            )


def _against_redispatch(judge: Judge, tangent: Tangent, seen: Judgement) -> np.ndarray:
    """Step along the duals of the best redispatch: the limits that no dispatch can all relieve."""
    controls, ranked = judge.controls, []
    now, (low, high) = controls.get(seen.points), controls.bounds(seen.points)
    for k in range(len(seen.points)):
        excess, phasors = (
            np.nan_to_num(seen.excess[:, k]),
            np.nan_to_num(seen.readings.phasors[:, k]),
        )
        step, weights = judge.redispatcher.step(
            excess, phasors, now[:, k], (low[:, k], high[:, k]), 1.0
        )
        rows, duals = np.array(list(weights), dtype=int), np.array(list(weights.values()))
        moved = phasors + judge.redispatcher.tangent.phasor_slope @ step
        level = duals @ (excess[rows] + judge.redispatcher.tangent.slopes(rows, phasors) @ step)
        ranked.append(
            (-level, k, duals @ tangent.slopes(rows, moved) + 1e-9 * (seen.points.load[:, k] - 1))
        )
    directions = np.array(
        [direction for *_, direction in sorted(ranked, key=lambda r: r[:2])[:_RESTARTS]]
    )
    return np.unique(judge.subject.case.uncertainty.worst(directions), axis=0)
