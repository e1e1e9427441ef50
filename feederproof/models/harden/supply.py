"""One period under one leader, as `low <= matrix @ columns <= high` with columns from zero up."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederproof.models.harden.reduction import Reduction, reduce_reach
from feederproof.models.harden.rows import Gauge, least_kw, limit_rows
from feederproof.models.harden.tree import Leader, Tree
from feederproof.models.limits import squared_band
from feederproof.models.lindist3flow.block import tap_step
from feederproof.network import Der, Transformer
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.case import Case

CONSTANT, SETTING, LOAD, OUTPUT = range(4)


class Column(NamedTuple):
    """A move from the base point, of `unit` for each 1, up to `upper`.

    A CONSTANT is 1 while its node is live. A SETTING, which holds for all periods and scenarios,
    is a tap, a capacitor or the former's voltage. A LOAD is the multiplier served, whose
    unit is the load's kVA. An OUTPUT is a DER's kVA. `owner` names the element.
    """

    kind: int
    node: int
    owner: str
    unit: complex
    upper: float
    inputs: dict[tuple, float]


@dataclass(frozen=True, eq=False)
class Supply:
    """A row applies while `row_node` is live. Each store has a row of its kW, in `stores`.

    `index` gives each column's load or DER in the network's order, and `base_kva` each DER's
    output with its columns at zero. `taps` holds the ratios with their columns at zero.
    """

    leader: Leader
    columns: list[Column]
    kind: np.ndarray
    node: np.ndarray
    index: np.ndarray
    unit: np.ndarray
    upper: np.ndarray
    gauges: list[Gauge]
    row_node: np.ndarray
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stores: list[tuple[int, int, Der]]
    base_kva: np.ndarray
    taps: dict[str, float]


def build_supply(
    case: Case, tree: Tree, leader: Leader, peak: np.ndarray, separate: bool = False
) -> Supply:
    """The limits, with the case's margins, on loads of up to `peak` times nominal."""
    network, reduction = case.network, reduce_reach(case, tree, leader, separate)
    number = {e.name: k for group in (network.loads, network.ders) for k, e in enumerate(group)}
    columns = [
        *_constants(reduction, leader),
        *_settings(case, reduction, leader),
        *_loads(reduction, dict(zip((load.name for load in network.loads), peak, strict=True))),
        *_outputs(reduction),
    ]
    entries = [
        (reduction.inputs[key], k, value)
        for k, column in enumerate(columns)
        for key, value in column.inputs.items()
    ]
    at, to, values = zip(*entries, strict=True)
    moves = sparse.csr_array((values, (at, to)), (len(reduction.inputs), len(columns)))
    kind, node, _, unit, upper, _ = (np.array(part) for part in zip(*columns, strict=True))
    gauges, matrix, low, high = limit_rows(case, reduction, leader.former, moves, upper)
    ders = {der.name: der for der in network.ders}
    windings = {regulator.transformer: regulator.winding for regulator in case.regulators}
    return Supply(
        leader,
        columns,
        kind,
        node,
        np.array([number.get(column.owner, -1) for column in columns]),
        unit.astype(complex),
        upper,
        gauges,
        np.array([reduction.node_of[gauge.element] for gauge in gauges], dtype=int),
        matrix,
        low,
        high,
        stores=[
            (row, number[gauge.element], ders[gauge.element])
            for row, gauge in enumerate(gauges)
            if gauge.kind == "kw" and math.isfinite(ders[gauge.element].capacity_kwh)
        ],
        base_kva=np.array([base_kva(der) for der in network.ders], dtype=complex),
        taps={
            branch.name: branch.windings[windings[branch.name]].tap
            for branch in reduction.block.branches
            if isinstance(branch, Transformer) and branch.name in windings
        },
    )


def base_kva(der: Der) -> complex:
    """A live follower's output before it is dispatched."""
    if not der.dispatchable:
        return complex(der.kw, der.kvar)
    return complex(least_kw(der), min(max(0.0, der.min_kvar), der.max_kvar))


def _constants(reduction: Reduction, leader: Leader) -> Iterator[Column]:
    inputs: dict[int, dict[tuple, float]] = {leader.node: {("live",): 1.0}}
    for key in reduction.inputs:
        if key[0] == "shunts":
            inputs.setdefault(key[1], {})[key] = 1.0
    for der in reduction.block.ders:
        if mva := base_kva(der) / BASE_KVA:
            own = inputs.setdefault(reduction.node_of[der.name], {})
            own["kw", der.name], own["kvar", der.name] = mva.real, mva.imag
    return (Column(CONSTANT, node, "", 0, 1.0, own) for node, own in inputs.items())


def _settings(case: Case, reduction: Reduction, leader: Leader) -> Iterator[Column]:
    if leader.former:
        for way, squared in zip((-1, 1), squared_band(case), strict=True):
            if (room := way * (squared - 1) / 2) > 0:
                yield Column(
                    SETTING, leader.node, leader.former.name, way, room, {("voltage",): way}
                )
    windings = {regulator.transformer: regulator.winding for regulator in case.regulators}
    for branch in reduction.block.branches:
        name, node = branch.name, reduction.node_of[branch.name]
        if ("capacitor", name) in reduction.inputs:
            yield Column(SETTING, node, name, 1, 1.0, {("capacitor", name): 1.0})
        elif ("tap", name) in reduction.inputs:
            assert isinstance(branch, Transformer)
            now, step = branch.windings[windings[name]], tap_step(branch, windings[name])
            for way, room in ((-1, now.tap - now.min_tap), (1, now.max_tap - now.tap)):
                if step and (steps := int(room / step + 1e-6)) > 0:
                    yield Column(SETTING, node, name, way * step, steps, {("tap", name): way})


def _loads(reduction: Reduction, peak: dict[str, float]) -> Iterator[Column]:
    for load in reduction.block.loads:
        name = load.name if load.name in peak else load.name.removesuffix(":kvar")
        node = reduction.node_of[f"bus {load.terminal.bus}"]
        yield Column(
            LOAD,
            node,
            name,
            complex(max(load.kw, 0), load.kvar),
            peak[name],
            {("load", load.name): 1.0},
        )


def _outputs(reduction: Reduction) -> Iterator[Column]:
    for der in (der for der in reduction.block.ders if der.dispatchable):
        base, node = base_kva(der), reduction.node_of[der.name]
        for way, room in (
            (1, der.max_kw - base.real),
            (1j, der.max_kvar - base.imag),
            (-1j, base.imag - der.min_kvar),
        ):
            if room > 0:
                unit = complex(way * min(room, der.kva))
                inputs = {("kw", der.name): unit.real, ("kvar", der.name): unit.imag}
                scaled = {key: value / BASE_KVA for key, value in inputs.items()}
                yield Column(OUTPUT, node, der.name, unit, 1.0, scaled)
