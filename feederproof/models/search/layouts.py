"""Which blocks are live and what feeds each: the layouts of a block graph, and their neighbours.

A grid former is treated as one more link, from the grid to its block. So starting, stopping or
changing a former is a pickup, a shed or a branch exchange like any other.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from feederproof.network import Der
from feederproof.network.blocks import BlockGraph

GRID = -1  # stands for every block that has a source
_EMPTY_HOPS = 3  # dark parts with no load that one pickup may cross


class FedArea(NamedTuple):
    """What the grid feeds, with a `former` of -1, or what one former does."""

    former: int
    links: frozenset[int]
    blocks: frozenset[int]


@dataclass(frozen=True, eq=False)
class Layout:
    """`links` conduct. `feed` has the link and block that supply each live block, parents first.

    `rings` are the conducting links that close a loop. Such a loop is closed at the start too.
    """

    links: frozenset[int]
    feed: dict[int, tuple[int, int]]
    rings: frozenset[int]

    def path(self, block: int) -> list[int]:
        """The links from a live block up to the grid."""
        links = []
        while block != GRID:
            link, block = self.feed[block]
            links.append(link)
        return links


class Layouts:
    """Links are numbered as in the block graph, and then come the `formers`.

    `start` holds the links that are closed before the plan, and the `barred` blocks stay dark.
    """

    def __init__(
        self,
        graph: BlockGraph,
        formers: Sequence[Der],
        start: Collection[int],
        barred: Collection[int] = (),
    ) -> None:
        self.graph, self.switches, self.start = graph, len(graph.links), frozenset(start)
        self.barred = frozenset(barred)
        self.node = [GRID if block.sources else block.number for block in graph.blocks]
        self.sourced = frozenset(block.number for block in graph.blocks if block.sources)
        self.ends = [(self.node[link.ends[0]], self.node[link.ends[1]]) for link in graph.links]
        self.ends += [(GRID, graph.block_of[der.terminal.bus]) for der in formers]
        feeds = [link.feeds for link in graph.links] + [(False, True)] * len(formers)
        self.onward: dict[int, list[tuple[int, int]]] = defaultdict(list)
        self.touching: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for k, ends in enumerate(self.ends):
            for side in (0, 1):
                self.touching[ends[1 - side]].append((k, ends[side]))
                if feeds[k][side] and ends[side] not in (GRID, ends[1 - side], *barred):
                    self.onward[ends[1 - side]].append((k, ends[side]))
        self._usable = {k for k, each in enumerate(feeds) if any(each)}
        self._wanted = {block.number for block in graph.blocks if block.loads or block.ders}

    def grown(self, links: Collection[int]) -> Layout | None:
        """What these links feed. None if they close a new loop, or join a former to another."""
        feed, waiting = dict[int, tuple[int, int]](), [GRID]
        for block in waiting:
            for k, child in self.onward[block]:
                if k in links and child not in feed:
                    feed[child] = k, block
                    waiting.append(child)
        tree, live = {k for k, _ in feed.values()}, set(waiting)
        rings = frozenset(
            k for k in links if k not in tree and k in self._usable and {*self.ends[k]} <= live
        )
        if rings and not self._as_at_start(tree | rings):
            return None
        return Layout(frozenset(tree | rings), feed, rings)

    def operated(self, layout: Layout) -> set[int]:
        """The links that change state. Between two dark blocks, a switch is left as it is."""
        closing = {k for k in layout.links - self.start if k < self.switches}
        return closing | {
            k
            for k in self.start - layout.links
            if any(end == GRID or end in layout.feed for end in self.ends[k])
        }

    def areas(self, layout: Layout) -> list[FedArea]:
        """The parts that do not affect each other."""
        root = {GRID: -1}
        links, blocks = defaultdict[int, list[int]](list), defaultdict[int, list[int]](list)
        blocks[-1] += self.sourced
        for block, (k, parent) in layout.feed.items():
            root[block] = k - self.switches if k >= self.switches else root[parent]
            blocks[root[block]].append(block)
            links[root[block]] += [k] * (k < self.switches)
        for k in layout.rings:
            links[root[self.ends[k][0]]].append(k)
        return [FedArea(f, frozenset(links[f]), frozenset(own)) for f, own in blocks.items() if own]

    def pickups(self, layout: Layout) -> Iterator[Layout]:
        """Feed one dark block, or all that is closed to it."""
        yield from self._pickups(layout, [GRID, *layout.feed], _EMPTY_HOPS)

    def sheds(self, layout: Layout, among: Collection[int]) -> Iterator[Layout]:
        """Open one of these links."""
        return self._each(layout.links - {k} for k in sorted(layout.links) if k in among)

    def exchanges(
        self, layout: Layout, among: Collection[int], ties: frozenset[int] | None = None
    ) -> Iterator[Layout]:
        """Close one of the `ties` between live blocks, and open one of these links in its loop."""
        usable = self._usable if ties is None else self._usable & ties
        for tie in sorted(usable - layout.links) if among else ():
            if all(end == GRID or end in layout.feed for end in self.ends[tie]):
                near, far = (set(layout.path(end)) for end in self.ends[tie])
                swaps = (layout.links ^ {tie, k} for k in sorted(near ^ far) if k in among)
                yield from (
                    each for each in self._each(swaps) if len(each.feed) == len(layout.feed)
                )

    def _pickups(self, layout: Layout, blocks: Iterable[int], hops: int) -> Iterator[Layout]:
        for k, child in (pair for block in blocks for pair in self.onward[block]):
            if child in layout.feed:
                continue
            links, reached = {k}, {child: None}
            for block in (waiting := [child]):
                for other, beyond in self.onward[block]:
                    if other in self.start and beyond not in layout.feed and beyond not in reached:
                        links.add(other)
                        reached[beyond] = None
                        waiting.append(beyond)
            for added in [links, {k}] if len(links) > 1 else [links]:
                larger = self.grown(layout.links | added)
                assert larger is not None
                yield larger
                new = [block for block in reached if block in larger.feed]
                if hops and not any(self.graph.blocks[block].loads for block in new):
                    further = self._pickups(larger, new, hops - 1)
                    yield from (each for each in further if self._gains(each, larger))

    def _gains(self, larger: Layout, layout: Layout) -> bool:
        return not self._wanted.isdisjoint(larger.feed.keys() - layout.feed.keys())

    def _each(self, choices: Iterable[frozenset[int]]) -> Iterator[Layout]:
        return filter(None, map(self.grown, choices))

    def _as_at_start(self, links: Collection[int]) -> bool:
        """Whether every loop of these links was closed at the start."""
        joined = DisjointSet([GRID, *range(len(self.node))])
        for k in self.start.intersection(links):
            joined.merge(*self.ends[k])
        return all(joined.merge(*self.ends[k]) for k in links if k not in self.start)
