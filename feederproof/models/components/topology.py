"""The decisions that shape the network: live blocks, switches, grid formers, taps, capacitors."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, permutations
from typing import Any

import networkx as nx
import pyomo.environ as pyo

from feederproof.models.components.limits import squared_band
from feederproof.models.components.rules import Rules
from feederproof.models.engine import TwoStageProblem
from feederproof.models.formulations.lindist3flow.block import tap_range
from feederproof.models.formulations.lindist3flow.grid import LinearGrid
from feederproof.network import Capacitor, Transformer
from feederproof.study.case import Case

_MAX_RINGS = 500


@dataclass(frozen=True)
class Topology:
    """Each entry is a Pyomo expression or a number.

    `live` is by block; `conducts` (closed and energised) and `closed` are by link. `forming`,
    `sharing` (forming beside the island's leader) and `voltage`, which is `(pu**2 - 1) / 2`, are by
    DER. `taps` counts steps from today's position, and is 0 in a dark block, as `capacitors` is.
    `feeds[link, side]` says that the link supplies the block on that side.
    """

    live: Sequence[Any]
    conducts: Sequence[Any]
    closed: Sequence[Any]
    actions: Any = 0
    forming: Mapping[str, Any] = field(default_factory=dict)
    sharing: Mapping[str, Any] = field(default_factory=dict)
    voltage: Mapping[str, Any] = field(default_factory=dict)
    taps: Mapping[str, Any] = field(default_factory=dict)
    capacitors: Mapping[str, Any] = field(default_factory=dict)
    feeds: Mapping[tuple[int, int], Any] = field(default_factory=dict)


def add_radial_islands(first: Any, case: Case, grid: LinearGrid, max_formers: int = 1) -> Topology:
    """Make every live block part of a tree whose root is the grid or a forming DER.

    In the place of Moring et al. (2) to (15), for each block b with no source:

        sum(feeds[arcs into b]) + sum(leads[formers in b]) = live[b]
        sum(feeds[arcs within a ring]) <= sum(live[all its blocks but one])

    `first` is the first stage, or one period's block of it.
    """
    graph = case.graph
    blocks, links = graph.blocks, graph.links
    arcs = {
        (k, side): (links[k].ends[1 - side], links[k].ends[side])
        for k in grid.links
        for side in (0, 1)
        if links[k].feeds[side]
        and not blocks[links[k].ends[side]].sources
        and set(links[k].ends) <= set(grid.blocks)
    }
    formers = {der.name: graph.block_of[der.terminal.bus] for der in grid.formers}
    first.live = pyo.Var(range(len(blocks)), within=pyo.Binary)
    first.feeds = pyo.Var(list(arcs), within=pyo.Binary)
    first.leads = pyo.Var(list(formers), within=pyo.Binary)
    rules = Rules(first, "radial")
    into, out_of, leaders = defaultdict(list), defaultdict(list), defaultdict(list)
    for arc, (parent, child) in arcs.items():
        into[child].append(arc)
        out_of[parent].append(arc)
    for name, number in formers.items():
        leaders[number].append(first.leads[name])
    for block in blocks:
        number, live = block.number, first.live[block.number]
        if block.sources:
            live.setlb(1)
            continue
        fed = sum(first.feeds[arc] for arc in into[number]) + sum(leaders[number])
        rules.add("one_supply", fed == live, number)
    _forbid_rings(first, arcs)
    for number in kept_dark(case):
        first.live[number].setub(0)

    conducts = [
        sum(first.feeds[k, side] for side in (0, 1) if (k, side) in arcs) for k in range(len(links))
    ]
    first.closed_dark = pyo.Var([k for k, link in enumerate(links) if link.closed], bounds=(0, 1))
    closed = list(conducts)
    for k, link in enumerate(links):
        if link.closed:  # between two dark blocks, a switch is left as it is
            closed[k] = conducts[k] + first.closed_dark[k]
            lit = sum(first.live[end] for end in set(link.ends))
            rules.add("left_closed", first.closed_dark[k] >= 1 - lit, k)
        for end in set(link.ends):
            rules.add("ends_live", conducts[k] <= first.live[end], k, end)
            if link.closed:
                rules.add("ends_dark", first.closed_dark[k] <= 1 - first.live[end], k, end)
    states = {s.name: c for link, c in zip(links, closed, strict=True) for s in link.switches}
    first.closed = pyo.Expression(list(states), initialize=states)  # for users' constraints
    actions = sum(
        len(link.switches) * (1 - c if link.closed else c)
        for link, c in zip(links, closed, strict=True)
    )
    if case.study.switching.max_actions is not None and not isinstance(actions, int):
        rules.add("max_actions", actions <= case.study.switching.max_actions)

    sharing = {}
    if max_formers > 1:
        # Each further former draws a permit from its island's leader.
        first.shares = pyo.Var(list(formers), within=pyo.Binary)
        first.permits = pyo.Var(list(arcs), bounds=(0, max_formers - 1))
        sharing = dict(first.shares)
        for arc in arcs:
            rules.add("permits", first.permits[arc] <= (max_formers - 1) * first.feeds[arc], *arc)
        for name, number in formers.items():
            rules.add("one_role", first.leads[name] + sharing[name] <= first.live[number], name)
        for number in {*formers.values(), *out_of}:
            wanted = sum(sharing[name] for name in formers if formers[name] == number)
            net = sum(first.permits[arc] for arc in into[number]) - sum(
                first.permits[arc] for arc in out_of[number]
            )
            permits = net + (max_formers - 1) * sum(leaders[number])
            rules.add("max_formers", permits >= wanted, number)
    forming = {name: first.leads[name] + sharing.get(name, 0) for name in formers}
    live = list(first.live.values())
    return Topology(live, conducts, closed, actions, forming, sharing, feeds=dict(first.feeds))


def _forbid_rings(first: Any, arcs: Mapping[tuple[int, int], tuple[int, int]]) -> None:
    """Keep blocks from feeding each other in a ring, which would need no root."""
    between = defaultdict(list)
    for arc, ends in arcs.items():
        between[ends].append(first.feeds[arc])
    rules = Rules(first, "no_rings")
    graph = nx.DiGraph(list(between))
    rings = list(islice(nx.simple_cycles(graph.to_undirected()), _MAX_RINGS + 1))
    if len(rings) > _MAX_RINGS:
        # Too many to list: each block ranks above the one that feeds it.
        first.rank = pyo.Var(list(graph), bounds=(0, len(graph)))
        for (parent, child), feeds in between.items():
            above = first.rank[parent] + 1 - (len(graph) + 1) * (1 - sum(feeds))
            rules.add("rank", first.rank[child] >= above, parent, child)
        return
    pairs = [
        [a, b]
        for a, b in between
        if a < b and len(between.get((b, a), ())) * len(between[a, b]) > 1
    ]
    for ring in (*rings, *pairs):
        inside = sum(sum(between.get(ends, ())) for ends in permutations(ring, 2))
        rules.add("ring", inside <= sum(first.live[number] for number in ring[1:]))


def add_setpoints(problem: TwoStageProblem, first: Any, case: Case, topology: Topology) -> Topology:
    """Add each former's voltage, each regulator's tap and each switched capacitor's state."""
    network, block_of = case.network, case.graph.block_of
    rules = Rules(first, "setpoint_rules")

    def gate(variable: Any, lower: float, upper: float, on: Any) -> None:
        variable.bounds = (min(lower, 0), max(upper, 0))
        rules.add("upper", variable <= upper * on, variable.local_name)
        rules.add("lower", variable >= lower * on, variable.local_name)

    low, high = ((squared - 1) / 2 for squared in squared_band(case))
    first.voltage = pyo.Var(list(topology.forming))
    for name, forming in topology.forming.items():
        gate(first.voltage[name], low, high, forming)
    first.tap = pyo.Var(
        [regulator.transformer for regulator in case.regulators], within=pyo.Integers
    )
    for regulator in case.regulators:
        transformer = network.get(regulator.transformer, Transformer)
        live = topology.live[block_of[transformer.terminals[0].bus]]
        gate(first.tap[transformer.name], *tap_range(transformer, regulator.winding), live)
        problem.mark_setting(first.tap[transformer.name], 0)
    first.capacitor = pyo.Var(sorted(case.capacitors), within=pyo.Binary)
    for name, on in first.capacitor.items():
        bank = network.get(name, Capacitor)
        gate(on, 0, 1, topology.live[block_of[bank.terminals[0].bus]])
        problem.mark_setting(on, all(bank.states))
    return replace(
        topology,
        voltage=dict(first.voltage),
        taps=dict(first.tap),
        capacitors=dict(first.capacitor),
    )


def read_topology(case: Case, topology: Topology) -> dict[str, Any]:
    """The fields of a `Plan` that the solved topology decides."""
    network, graph = case.network, case.graph

    def on(expression: Any) -> bool:
        return bool(pyo.value(expression) > 0.5)

    def live(element: Capacitor | Transformer) -> bool:
        return on(topology.live[graph.block_of[element.terminals[0].bus]])

    states = {
        s.name: on(c)
        for link, c in zip(graph.links, topology.closed, strict=True)
        for s in link.switches
    }
    taps = {}
    for regulator in case.regulators:
        transformer = network.get(regulator.transformer, Transformer)
        if live(transformer):
            moved = (
                round(pyo.value(topology.taps[transformer.name]))
                * transformer.windings[regulator.winding].tap_step
            )
            taps[transformer.name] = round(transformer.windings[regulator.winding].tap + moved, 10)
    return {
        "open": tuple(name for name, closed in states.items() if not closed),
        "closed": tuple(name for name, closed in states.items() if closed),
        "grid_forming": tuple(name for name, forming in topology.forming.items() if on(forming)),
        "taps": taps,
        "capacitors": {
            n: on(v) for n, v in topology.capacitors.items() if live(network.get(n, Capacitor))
        },
    }


def kept_dark(case: Case) -> list[int]:
    """A lost source's block with nothing to serve: energising it would only feed the grid back."""
    graph = case.graph
    lost = [
        graph.blocks[graph.block_of[s.terminal.bus]] for s in case.network.sources if not s.enabled
    ]
    idle = [block.number for block in lost if not (block.loads or block.ders or block.sources)]
    return [] if case.study.grid.backfeed else idle
