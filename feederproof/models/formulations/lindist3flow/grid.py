"""The linear models of all blocks, links and sources of a case."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable

import numpy as np

from feederproof.models.engine.search_state import Undecided
from feederproof.models.formulations.lindist3flow.block import BlockModel, model_block
from feederproof.models.formulations.lindist3flow.lumping import leaders
from feederproof.models.formulations.lindist3flow.ports import (
    LinkModel,
    Port,
    SourceModel,
    link_model,
    source_model,
)
from feederproof.network import Der, Source
from feederproof.network.blocks import Block
from feederproof.study.case import Case
from feederproof.study.plan.formers import Formers
from feederproof.study.plan.operate import as_source


def candidate_formers(case: Case, among: Collection[Der] | None = None) -> tuple[Der, ...]:
    """The DERs that could hold the voltage on every phase of their own block.

    `among` are those that grounding allows, if that is known.
    """
    possible = {der.name for der in (Formers(case).possible if among is None else among)}
    return tuple(
        der
        for block in case.graph.blocks
        for der in block.ders
        if der.name in possible - case.out and not block.sources and block.fed_by([der.terminal])
    )


class LinearGrid:
    """Everything about the network that no decision and no margin changes.

    `links` holds the links that can carry power, by number, and `sources` the grid's sources and
    the DERs that can form. `blocks` lacks the blocks that nothing could ever energise.

    With `lumped`, a load has no input of its own but follows its `leader`. If `time_left` runs out,
    building raises `Undecided`.
    """

    def __init__(
        self,
        case: Case,
        losses: bool = False,
        lumped: bool = False,
        time_left: Callable[[], float] = lambda: math.inf,
    ) -> None:
        graph, network = case.graph, case.network
        self.leader = leaders(case) if lumped else np.arange(len(network.loads))
        follows = {
            d.name: network.loads[k].name for d, k in zip(network.loads, self.leader, strict=True)
        }
        self.links: dict[int, LinkModel] = {
            k: link_model(link, network.buses)
            for k, link in enumerate(graph.links)
            if any(link.feeds)
        }
        self.formers = candidate_formers(case)
        sources = [source for block in graph.blocks for source in block.sources]
        sources += [as_source(der, network, 1.0) for der in self.formers]
        self.sources: dict[str, SourceModel] = {
            s.name: source_model(s, network.buses) for s in sources
        }

        ports: dict[int, dict[Hashable, Port]] = defaultdict(dict)
        charging: dict[Hashable, np.ndarray] = {}
        for k, model in self.links.items():
            for side, number in enumerate(graph.links[k].ends):
                ports[number][k, side], charging[k, side] = (
                    model.ports[side],
                    model.half_charging_pu,
                )
        for name, source in self.sources.items():
            ports[graph.block_of[source.source.terminal.bus]][name] = source.port
        taps = {regulator.transformer: regulator.winding for regulator in case.regulators}
        limits = case.study.limits
        self.blocks: dict[int, BlockModel] = {}
        for number, root in self._roots(case).items():
            if time_left() <= 0:
                raise Undecided
            self.blocks[number] = model_block(
                graph.blocks[number],
                root,
                ports[number],
                charging,
                taps,
                case.capacitors,
                limits.ratings,
                limits.unbalance is not None,
                losses,
                follows=follows,
            )

    def varying(self, case: Case) -> tuple[np.ndarray, np.ndarray]:
        """The leaders whose multipliers are uncertain, and the kW that each stands for."""
        found = np.unique(self.leader[case.uncertainty.zone >= 0])
        return found, np.bincount(self.leader, [load.kw for load in case.network.loads])[found]

    def _roots(self, case: Case) -> dict[int, Port]:
        """A reference port for each block, on its supply side as built: that side is grounded."""
        graph, buses = case.graph, case.network.buses
        roots: dict[int, Port] = {}
        onward = defaultdict(list)
        for k in self.links:
            for side in (0, 1):
                if graph.links[k].feeds[side]:
                    onward[graph.links[k].ends[1 - side]].append((k, side))

        def spread(block: Block, root: Port) -> None:
            waiting = [(block.number, root)]
            while waiting:
                number, port = waiting.pop()
                if number not in roots:
                    roots[number] = port
                    for k, side in onward[number]:
                        link = graph.links[k]
                        step = link.ends[side], self.links[k].ports[side]
                        waiting.insert(len(waiting) if link.closed else 0, step)

        holders: list[Source | Der] = [*sorted(case.network.sources, key=lambda s: not s.enabled)]
        for element in holders + list(self.formers):
            block = graph.blocks[graph.block_of[element.terminal.bus]]
            if block.sources or block.fed_by([element.terminal]):
                terminals = [source.terminal for source in block.sources] or [element.terminal]
                # One-phase sources side by side hold the block together.
                nodes = {n: t.bus for t in reversed(terminals) for n in Port.of(t, buses).nodes}
                by_phase = {node: (bus, node) for bus, node in nodes}
                spread(block, Port.at([by_phase[node] for node in sorted(by_phase)], buses))
        return roots
