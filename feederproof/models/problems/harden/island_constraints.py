"""One period under one reference source: `low <= matrix @ columns <= high`, `columns >= 0`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from feederproof.models.components.limits import squared_band
from feederproof.models.problems.harden.implicit_rows import ImplicitRows
from feederproof.models.problems.harden.reach import reach_layout
from feederproof.models.problems.harden.reduction import Reduction
from feederproof.models.problems.harden.rows import MonitoredQuantity, least_kw, limit_rows
from feederproof.models.problems.harden.tree import ReferenceSource, Tree
from feederproof.network import Der, Transformer
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.case import Case

CONSTANT, SETTING, LOAD, OUTPUT = range(4)


class IslandColumn(NamedTuple):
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
class IslandConstraints:
    """A row applies while `row_node` is live. Each store has a row of its kW, in `stores`.

    `index` gives each column's load or DER in the network's order. For each of `ders`, `der_node`
    is its node and `base_kva` its output with its columns at zero. `taps` holds the ratios with
    their columns at zero.
    """

    reference: ReferenceSource
    columns: list[IslandColumn]
    kind: np.ndarray
    node: np.ndarray
    index: np.ndarray
    unit: np.ndarray
    upper: np.ndarray
    monitored: list[MonitoredQuantity]
    volts: np.ndarray
    row_node: np.ndarray
    matrix: np.ndarray | ImplicitRows
    low: np.ndarray
    high: np.ndarray
    stores: list[tuple[int, int, Der]]
    ders: tuple[Der, ...]
    der_node: np.ndarray
    base_kva: np.ndarray
    taps: dict[str, float]


def build_constraints(
    case: Case, tree: Tree, reference: ReferenceSource, peak: np.ndarray, separate: bool = False
) -> IslandConstraints:
    """The limits, with the case's margins, on loads of up to `peak` times nominal."""
    reduction = Reduction(case, reach_layout(case, tree, reference), separate)
    return constraints_on(case, reduction, reference, peak, dense=not reduction.links)


def constraints_on(
    case: Case, reduction: Reduction, reference: ReferenceSource, peak: np.ndarray, dense: bool
) -> IslandConstraints:
    """The columns and limits of a reduced network. Unless `dense`, the rows are implicit."""
    network = case.network
    number = {e.name: k for group in (network.loads, network.ders) for k, e in enumerate(group)}
    columns = [
        *_constants(reduction),
        *_settings(case, reduction),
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
    monitored, row_node, matrix, low, high = limit_rows(case, reduction, moves, upper, dense)
    ders = {der.name: der for der in network.ders}
    windings = {regulator.transformer: regulator.winding for regulator in case.regulators}
    return IslandConstraints(
        reference,
        columns,
        kind,
        node,
        np.array([number.get(column.owner, -1) for column in columns]),
        unit.astype(complex),
        upper,
        monitored,
        np.array([quantity.kind == "volts" for quantity in monitored], dtype=bool),
        row_node,
        matrix,
        low,
        high,
        stores=[
            (row, number[quantity.element], ders[quantity.element])
            for row, quantity in enumerate(monitored)
            if quantity.kind == "kw" and math.isfinite(ders[quantity.element].capacity_kwh)
        ],
        ders=network.ders,
        der_node=np.array([reduction.layout.node_of[name] for name in ders], dtype=int),
        base_kva=np.array([base_kva(der) for der in network.ders], dtype=complex),
        taps={
            branch.name: branch.windings[windings[branch.name]].tap
            for block in reduction.blocks
            for branch in block.branches
            if isinstance(branch, Transformer) and branch.name in windings
        },
    )


def base_kva(der: Der) -> complex:
    """A live follower's output before it is dispatched."""
    if not der.dispatchable:
        return complex(der.kw, der.kvar)
    return complex(least_kw(der), min(max(0.0, der.min_kvar), der.max_kvar))


def _constants(reduction: Reduction) -> Iterator[IslandColumn]:
    layout, inputs = reduction.layout, dict[int, dict[tuple, float]]()
    for key in reduction.inputs:
        if key[0] in ("live", "shunts"):
            inputs.setdefault(key[1], {})[key] = 1.0
        elif key[0] == "charging":
            inputs.setdefault(layout.node_of[layout.links[key[1][0]].name], {})[key] = 1.0
    for der in (der for block in reduction.blocks for der in block.ders):
        if mva := base_kva(der) / BASE_KVA:
            own = inputs.setdefault(reduction.layout.node_of[der.name], {})
            own["kw", der.name], own["kvar", der.name] = mva.real, mva.imag
    return (IslandColumn(CONSTANT, node, "", 0, 1.0, own) for node, own in inputs.items())


def _settings(case: Case, reduction: Reduction) -> Iterator[IslandColumn]:
    for name in reduction.formers:
        node = reduction.layout.leads[name]
        for way, squared in zip((-1, 1), squared_band(case), strict=True):
            if (room := way * (squared - 1) / 2) > 0:
                yield IslandColumn(SETTING, node, name, way, room, {("voltage", name): way})
    windings = {regulator.transformer: regulator.winding for regulator in case.regulators}
    for branch in (branch for block in reduction.blocks for branch in block.branches):
        name, node = branch.name, reduction.layout.node_of[branch.name]
        if ("capacitor", name) in reduction.inputs:
            yield IslandColumn(SETTING, node, name, 1, 1.0, {("capacitor", name): 1.0})
        elif ("tap", name) in reduction.inputs:
            assert isinstance(branch, Transformer)
            now, step = branch.windings[windings[name]], branch.windings[windings[name]].tap_step
            for way, room in ((-1, now.tap - now.min_tap), (1, now.max_tap - now.tap)):
                if step and (steps := int(room / step + 1e-6)) > 0:
                    yield IslandColumn(SETTING, node, name, way * step, steps, {("tap", name): way})


def _loads(reduction: Reduction, peak: dict[str, float]) -> Iterator[IslandColumn]:
    for load in (load for block in reduction.blocks for load in block.loads):
        name = load.name if load.name in peak else load.name.removesuffix(":kvar")
        node = reduction.layout.node_of[f"bus {load.terminal.bus}"]
        yield IslandColumn(
            LOAD,
            node,
            name,
            complex(max(load.kw, 0), load.kvar),
            peak[name],
            {("load", load.name): 1.0},
        )


def _outputs(reduction: Reduction) -> Iterator[IslandColumn]:
    for der in (der for block in reduction.blocks for der in block.ders if der.dispatchable):
        base, node = base_kva(der), reduction.layout.node_of[der.name]
        for way, room in (
            (1, der.max_kw - base.real),
            (1j, der.max_kvar - base.imag),
            (-1j, base.imag - der.min_kvar),
        ):
            if room > 0:
                unit = complex(way * min(room, der.kva))
                inputs = {("kw", der.name): unit.real, ("kvar", der.name): unit.imag}
                scaled = {key: value / BASE_KVA for key, value in inputs.items()}
                yield IslandColumn(OUTPUT, node, der.name, unit, 1.0, scaled)
