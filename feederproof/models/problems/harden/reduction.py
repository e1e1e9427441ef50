"""Blocks in LinDist3Flow, joined at their ports: readings, and the equations of the joins."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from feederproof.models.formulations.lindist3flow.block import (
    BlockModel,
    LinearReadings,
    model_block,
)
from feederproof.models.formulations.lindist3flow.ports import (
    LinkModel,
    Port,
    SourceModel,
    link_model,
    source_model,
)
from feederproof.network import Branch, Bus, Der, Transformer, with_tap
from feederproof.network.admittance import admittance, node_numbers
from feederproof.network.blocks import Block, Link
from feederproof.powerflow.circuit import BASE_KVA, Nodes
from feederproof.powerflow.linear import reciprocal
from feederproof.study.case import Case
from feederproof.study.plan.operate import as_source

Terms = list[tuple[np.ndarray | sparse.sparray, Sequence[int]]]  # coefficients, and their inputs


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """What is to be reduced, and the node on which each part of it depends.

    `node_of` covers buses (as `bus <name>`), branches and DERs, and `leads` the sources and the
    DERs that may form. A block has voltage while its node in `live` does. `roots` holds a port
    that reaches every phase of each block.
    """

    blocks: Sequence[Block]
    links: Sequence[Link]
    roots: Mapping[int, Port]
    formers: Sequence[Der]
    node_of: Mapping[str, int]
    leads: Mapping[str, int]
    live: Mapping[int, int]


class Reduction:
    """Readings and equations over `inputs`, of which the `states` follow from the others.

    The inputs are those of each `BlockModel`, with `("live", node)` and `("root", block, k)` for
    its own; `("shunts", node)`, 1 while the node is live; and `("voltage", name)`, a former's
    `(pu**2 - 1) / 2`. With `separate`, the load `name` is its kW and `name:kvar` the rest.
    Regulators count their steps from the taps in `blocks`.

    `rows` names groups of `equations`. A topology takes one of each pair: a block is `live` or
    `dark`, a link `closed` or `open`, a source `on` or `off`. A link's `through` always holds.
    `limited` lists the equations of closed links that compare two voltages within the limits.
    """

    def __init__(self, case: Case, layout: BlockLayout, separate: bool) -> None:
        network, self.layout = case.network, layout
        self.blocks = [_prepared(case, block, separate) for block in layout.blocks]
        self.links = [link_model(link, network.buses) for link in layout.links]
        self.formers = {der.name: der for der in layout.formers}
        held = [source for block in self.blocks for source in block.sources]
        held += [as_source(der, network, 1.0) for der in layout.formers]
        self.sources = {source.name: source_model(source, network.buses) for source in held}
        self.inputs: dict[tuple, int] = {}
        self._equations: dict[tuple, Terms] = {}
        self._voltage: dict[Hashable, Terms] = {}
        readings: dict[str, list[tuple[list, Terms]]] = defaultdict(list)
        for number, model in self._models(case):
            self._add_block(number, model, readings)
        for k, link in enumerate(self.links):
            self._add_link(k, link)
            readings["loading"].append(self._link_loading(k, case.study.limits.ratings))
        for name, source in self.sources.items():
            self._add_source(name, source)
        self.states = np.array([key[0] in ("root", "port") for key in self.inputs])
        self.squared, self.loading, self.unbalance = (
            LinearReadings(
                [name for names, _ in readings[kind] for name in names],
                self._stacked(terms for _, terms in readings[kind]),
            )
            for kind in ("squared", "loading", "unbalance")
        )
        self.equations = self._stacked(self._equations.values())
        ends = np.cumsum([0, *(terms[0][0].shape[0] for terms in self._equations.values())])
        self.rows = {key: np.arange(*ends[k : k + 2]) for k, key in enumerate(self._equations)}
        self.limited = [
            row
            for k, link in enumerate(self.links)
            if all(_is_limited(port, network.buses) for port in link.ports)
            for row in self.rows["closed", k][: len(link.ports[0])].tolist()
        ]

    def pick(self, keys: list[tuple]) -> sparse.csr_array:
        """The rows that read these inputs."""
        return self._stacked([[(np.eye(len(keys)), [self.inputs[key] for key in keys])]])

    def delivered(self, name: str) -> LinearReadings:
        """The kVA out of each of a source's conductors."""
        port = self.sources[name].port
        names = [(name, str(node)) for _, node in port.nodes]
        terms: Terms = [(port.wire_power * BASE_KVA, self._power(name, port))]
        return LinearReadings(names, self._stacked([terms]))

    def _models(self, case: Case) -> Iterator[tuple[int, BlockModel]]:
        layout, limits = self.layout, case.study.limits
        ports: dict[int, dict[Hashable, Port]] = defaultdict(dict)
        charging: dict[Hashable, np.ndarray] = {}
        for k, (link, model) in enumerate(zip(layout.links, self.links, strict=True)):
            for side, number in enumerate(link.ends):
                ports[number][k, side] = model.ports[side]
                charging[k, side] = model.half_charging_pu
        for block in self.blocks:
            for name, source in self.sources.items():
                if source.source.terminal.bus in block.buses:
                    ports[block.number][name] = source.port
            fixed = [branch for branch in block.branches if branch.name not in case.capacitors]
            yield (
                block.number,
                model_block(
                    block,
                    layout.roots[block.number],
                    ports[block.number],
                    charging,
                    {regulator.transformer: regulator.winding for regulator in case.regulators},
                    case.capacitors,
                    limits.ratings,
                    limits.unbalance is not None,
                    extra=partial(_shunts, fixed, layout.node_of),
                ),
            )

    def _add_block(
        self, number: int, model: BlockModel, readings: dict[str, list[tuple[list, Terms]]]
    ) -> None:
        own = {("live",): ("live", self.layout.live[number])}
        own |= {key: ("root", number, key[1]) for key in model.inputs if key[0] == "root"}
        at = [self._input(own.get(key, key)) for key in model.inputs]
        shunts = [k for k, key in enumerate(model.inputs) if key[0] == "shunts"]

        def terms(matrix: np.ndarray | sparse.csr_array) -> Terms:
            # The block's constant term holds every shunt; each is to count only at its own node.
            return [(matrix, at), (-matrix[:, shunts].sum(axis=1)[:, None], at[:1])]

        roots = at[-2 * len(model.root) :]
        self._equations["live", number] = _parts(terms(model.balance))
        self._equations["dark", number] = [(np.eye(len(roots)), roots)]
        self._voltage |= {key: terms(matrix) for key, matrix in model.ports.items()}
        for kind in ("squared", "loading", "unbalance"):
            found = getattr(model, kind)
            readings[kind].append((found.names, terms(found.matrix)))

    def _add_link(self, k: int, link: LinkModel) -> None:
        near, far = (self._power((k, side), link.ports[side]) for side in (0, 1))
        gap = [*self._voltage[k, 1], *((-matrix, at) for matrix, at in self._voltage[k, 0])]
        self._equations["closed", k] = _parts([*gap, (link.ports[0].drop(link.z_pu), far)])
        self._equations["open", k] = [(np.eye(len(far)), far)]
        self._equations["through", k] = [(np.eye(len(far)), near), (np.eye(len(far)), far)]

    def _link_loading(self, k: int, ratings: str) -> tuple[list, Terms]:
        """Each rated wire's power, from its switch's first terminal, as a share of its rating."""
        link, near = self.links[k], self.layout.links[k].sides[0]
        mva = link.ratings_mva(ratings)
        way = np.array([1 if line.terminals[0] in near else -1 for line, _ in link.wires])
        rated = np.flatnonzero(np.isfinite(mva))
        matrix = (link.ports[1].wire_power * (way / mva)[:, None])[rated]
        return [link.names[n] for n in rated], [(matrix, self._power((k, 1), link.ports[1]))]

    def _add_source(self, name: str, source: SourceModel) -> None:
        power = self._power(name, source.port)
        if name in self.formers:
            emf, key = np.ones(len(source.port)), ("voltage", name)
        else:
            emf, key = source.emf, ("live", self.layout.leads[name])  # type: ignore[assignment]
        gap: Terms = [(source.port.drop(source.z_pu), power), (-emf[:, None], [self._input(key)])]
        self._equations["on", name] = _parts([*self._voltage[name], *gap])
        self._equations["off", name] = [(np.eye(len(power)), power)]

    def _input(self, key: tuple) -> int:
        return self.inputs.setdefault(key, len(self.inputs))

    def _power(self, key: Hashable, port: Port) -> list[int]:
        return [self.inputs["port", key, k] for k in range(2 * len(port))]

    def _stacked(self, groups: Iterable[Terms]) -> sparse.csr_array:
        rows, columns, values, count = [], [], [], 0
        for terms in groups:
            for matrix, at in terms:
                part = sparse.coo_array(matrix)
                rows.append((part.row + count).astype(np.int32))
                columns.append(np.array(at, dtype=np.int32)[part.col])
                values.append(part.data)
            count += terms[0][0].shape[0]
        where = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(values), where), (count, len(self.inputs)))


def root_ports(
    case: Case, blocks: Sequence[Block], links: Sequence[Link], formers: Sequence[Der]
) -> dict[int, Port]:
    """A port for each block that can be fed, on its supply side as built where it has one."""
    buses, roots, onward = case.network.buses, dict[int, Port](), defaultdict(list)
    for link in links:
        for side in (side for side in (0, 1) if link.feeds[side]):
            onward[link.ends[1 - side]].append((link, side))
    starts = [(b.number, [s.terminal for s in b.sources]) for b in blocks if b.sources]
    starts += [
        (b.number, [d.terminal]) for d in formers for b in blocks if d.terminal.bus in b.buses
    ]
    for start, terminals in starts:
        # One-phase sources side by side hold the block together.
        phases = {n: (bus, n) for t in terminals[::-1] for bus, n in Port.of(t, buses).nodes}
        closed = deque([(start, Port.at([phases[n] for n in sorted(phases)], buses))])
        ties = deque[tuple[int, Port]]()
        while closed or ties:
            number, port = (closed or ties).popleft()
            if roots.setdefault(number, port) is port:
                for link, side in onward[number]:
                    if link.ends[side] not in roots and not blocks[link.ends[side]].sources:
                        step = link.ends[side], link_model(link, buses).ports[side]
                        (closed if link.closed else ties).append(step)
    return roots


def _is_limited(port: Port, buses: Mapping[str, Bus]) -> bool:
    """Whether each leg of a port is one whose voltage the study limits."""
    ends = (buses[name] for name, _ in port.nodes)
    to_ground = len(port) == len(port.nodes)
    alike = (bus.binds and not bus.neutral and bus.grounded == to_ground for bus in ends)
    return bool(port.nominal.all()) and all(alike)


def _parts(terms: Terms) -> Terms:
    """Complex equations as their real parts, then their imaginary parts."""
    return [(np.vstack([matrix.real, matrix.imag]), at) for matrix, at in terms]


def _prepared(case: Case, block: Block, separate: bool) -> Block:
    windings = {regulator.transformer: regulator.winding for regulator in case.regulators}
    branches = tuple(
        _near_neutral(branch, windings[branch.name]) if branch.name in windings else branch  # type: ignore[arg-type]
        for branch in block.branches
    )
    loads = block.loads
    if separate:
        reactive = [replace(load, name=f"{load.name}:kvar", kw=0.0) for load in loads]
        loads = (*(replace(load, kvar=0.0) for load in loads), *reactive)
    return replace(block, branches=branches, loads=loads)


def _near_neutral(transformer: Transformer, winding: int) -> Transformer:
    """Today's tap suits today's flow, which the storm undoes."""
    now, step = transformer.windings[winding], transformer.windings[winding].tap_step
    middle = min(max(1.0, now.min_tap), now.max_tap)
    steps = round((middle - now.tap) / step) if step else 0
    return with_tap(transformer, winding, now.tap + steps * step)


def _shunts(
    branches: list[Branch], node_of: Mapping[str, int], nodes: Nodes, no_load: np.ndarray
) -> tuple[list[tuple], sparse.sparray]:
    """The current of the charging, magnetising and fixed capacitors at each node of the tree."""
    at_one_pu = np.append(reciprocal(no_load) * nodes.base_v, 0)
    rows, columns, currents, found = [], [], [], dict[int, int]()
    for branch in branches:
        y = admittance(branch) - admittance(branch, series_only=True)
        if y.any():
            at = np.array(node_numbers(branch.terminals, nodes.index))
            drawn = (y @ at_one_pu[at])[at >= 0] * nodes.base_v[at[at >= 0]] / 1e6
            rows += at[at >= 0].tolist()
            columns += [found.setdefault(node_of[branch.name], len(found))] * len(drawn)
            currents += drawn.tolist()
    where = np.array(rows, dtype=int), np.array(columns, dtype=int)
    matrix = sparse.csc_array((np.array(currents, complex), where), (len(nodes), len(found)))
    return [("shunts", node) for node in found], matrix
