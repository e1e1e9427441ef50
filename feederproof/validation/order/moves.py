"""The steps that may come next in a switching order, best first. No power flow is solved here."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from feederproof.study.plan.switching import GRID, Edge, PassingState
from feederproof.validation.order.operations import (
    STAGE,
    Action,
    Move,
    Operations,
    PeriodChange,
    Step,
)
from feederproof.validation.order.stages import stages


class Moves(Operations):
    """The ways toward the goal."""

    def is_goal(self, state: PassingState) -> bool:
        """Whether nothing is left to do."""
        return replace(state, cold=frozenset(), needs="nothing") == self.goal

    def is_allowed(self, move: Move) -> bool:
        """Whether what it does before the period changes may be done by then."""
        early = [action.element for step in move if step.state.early for action in step.actions]
        if not (early and self.change):
            return True
        return self.change.switch_first and self.change.barred.isdisjoint(early)

    def usual(self, state: PassingState) -> Iterator[Move]:
        """Shed first; then pick up, transfer, and dispatch."""
        if self.change and self.awaits_period(state):
            yield from self._period_changes(state, self.change)
            return
        end = self.graph.supply(self.goal)
        for edge, lost in self._cuts(state):
            if edge.name not in self.out and not any(section in end for section in lost):
                note = "what lies beyond stays dark" if lost else "opens a loop"
                yield [self._open(state, edge, note)]
        if state.closed.isdisjoint(self.out):
            yield from self._pickups(state, staged=False)
            yield from self._transfers(state)
            yield from self._joins(state)
        elif self._awaits_only_sources(state):
            yield from self._transfers(state)
        if not state.early:
            yield from self._dispatches(state)

    def awaits_period(self, state: PassingState) -> bool:
        """Whether the period is to begin before anything else is done."""
        return bool(state.early and self.change and not self.change.switch_first)

    def settings(self, state: PassingState) -> Iterator[Move]:
        """Bring one live bank of regulators, or one capacitor, to the plan's setting."""
        if not self.awaits_period(state):
            yield from ([step] for step in self._settings(state, self.graph.supply(state), 1.0))

    def all_settings(self, state: PassingState) -> Iterator[Move]:
        """Bring all that is live to the plan's settings together; and then with its outputs too."""
        steps = self.in_turn(state, self.settings)
        if len(steps) > 1:
            yield [_together(*steps)]
        if steps and not state.early and (more := self.in_turn(steps[-1].state, self._dispatches)):
            yield [_together(*steps, *more)]

    def in_turn(self, state: PassingState, kind: Callable[[PassingState], Iterator[Move]]) -> Move:
        """The first move of a kind, again and again, until there is none."""
        steps = [Step((), state)]
        while move := next(kind(steps[-1].state), None):
            steps += move
        return steps[1:]

    def staged(self, state: PassingState) -> Iterator[Move]:
        """Wait for cold load to settle, or pick up a part of a dark area."""
        if state.cold:
            note = f"{self.case.study.loads.cold_load_h:g} h, for the cold load to settle"
            yield [Step((Action("wait", "", note),), replace(state, cold=frozenset()))]
        if state.closed.isdisjoint(self.out):
            yield from self._pickups(state, staged=True)

    def final(self, state: PassingState) -> Iterator[Move]:
        """What cannot be undone: part islands from the grid, and let the outages begin."""
        now, end, cuts = self.graph.supply(state), self.graph.supply(self.goal), self._cuts(state)
        yield from self._partings(state, cuts)
        yield from self._former_changes(state)
        for edge, lost in cuts:
            if not state.closed.isdisjoint(self.out) and not self._formers_in(state, lost):
                yield [self._open(state, edge, "what it still feeds goes dark")]
        if not cuts and state.closed.isdisjoint(self.out) and now.root.keys() == end.root.keys():
            yield from filter(None, [self._dead_ends(state)])
        if stale := {e.name for e in self._opening(state) if e.ends[0] not in now} & {*self.out}:
            yield [Step((), replace(state, closed=state.closed - stale))]
        if state.early and self.change and self.change.switch_first:
            yield from self._period_changes(state, self.change)

    def further(self, state: PassingState, for_voltage: bool) -> Iterator[Move]:
        """What costs more: a longer parallel or outage.

        `for_voltage` adds half taps, and taps that are set dead.
        """
        now = self.graph.supply(state)
        if for_voltage:
            yield from ([step] for step in self._settings(state, now, share=0.5))
        may_parallel = self.case.study.switching.parallel and state.closed.isdisjoint(self.out)
        for tie in self._closing(state) if may_parallel else ():
            if now.root.get(tie.ends[0], "dark") == now.root.get(tie.ends[1]):
                yield self._close(state, tie, "a parallel, which a later step opens")
        for edge in self._opening(state):
            if edge.ends[0] in now:
                yield [self._open(state, edge, "customers beyond are off until a later step")]
        for name, _ in sorted(state.formers):
            if name not in dict(self.goal.formers):
                yield [self._stop(state, name)]
        if for_voltage:
            yield from self._interruptions(state)

    def last_resorts(self, state: PassingState) -> Iterator[Move]:
        """Run the taps down just before shedding, where shedding first would overvolt."""
        now, end = self.graph.supply(state), self.graph.supply(self.goal)
        for edge in self._opening(state):
            lost = self._lost(state, edge)
            if lost and not any(section in end for section in lost):
                move = [Step((), replace(state, leaving=frozenset(lost)))]
                note = f"the voltage beyond {edge.name} may sag until it opens"
                while step := next(self._settings(move[-1].state, now, share=1.0), None):
                    move.append(
                        Step(tuple(a._replace(note=note) for a in step.actions), step.state)
                    )
                if len(move) > 1:
                    ready = replace(move[-1].state, leaving=frozenset())
                    yield [
                        *move[1:],
                        self._open(ready, edge, "at once; what lies beyond stays dark"),
                    ]

    def _period_changes(self, state: PassingState, change: PeriodChange) -> Iterator[Move]:
        """The loads change and the outages begin. The DERs keep their outputs; or, failing that or
        if it is all that is left, they move to the new schedule at once, as within one state."""
        pairs = zip(self.case.network.ders, state.outputs, strict=True)
        outputs = tuple(None if der.name in self.out else kva for der, kva in pairs)
        after = self._changed(
            replace(state, outputs=outputs, early=False),
            closed=state.closed - change.lost,
            formers=frozenset(each for each in state.formers if each[0] not in self.out),
        )
        wait = Step((Action("wait", "", f"for period {change.period} to begin"),), after)
        both = _together(wait, *self.in_turn(after, self._dispatches))
        if not (both == wait or self.is_goal(both.state)):
            yield [wait]
        yield [both]

    def _interruptions(self, state: PassingState) -> Iterator[Move]:
        """Switch off upstream of taps or capacitors that cannot be moved live."""
        now, edges = self.graph.supply(state), dict[Edge, int]()
        for name, _ in (self.goal.taps - state.taps) | (self.goal.capacitors - state.capacitors):
            feeds = (now.feed.get(section) for section in now.path(self.graph.sections.of(name)))
            usable = (e for e in feeds if e and e.name in self.case.operable & self.goal.closed)
            edges |= {edge: len(self._lost(state, edge)) for edge in islice(usable, 1)}
        for edge in sorted(edges, key=lambda edge: (edges[edge], edge.name)):
            yield [self._open(state, edge, "for now, so that what lies beyond is set up dead")]

    def _cuts(self, state: PassingState) -> list[tuple[Edge, set[int]]]:
        """The live edges that are to open, each with what it would darken."""
        now = self.graph.supply(state)
        cuts = [(e, self._lost(state, e)) for e in self._opening(state) if e.ends[0] in now]
        cuts.sort(key=lambda cut: (cut[0].name in self.out, self._needs_crew(cut[0]), len(cut[1])))
        return cuts

    def _awaits_only_sources(self, state: PassingState) -> bool:
        """Whether the grid stays while the islands are shaped, and no branch is to fail."""
        sources = {source.name for source in self.case.today.sources}
        has_notice = self.live and self.case.study.grid.notice
        return has_notice and sources.issuperset(state.closed.intersection(self.out))

    def _pickups(self, state: PassingState, staged: bool) -> Iterator[Move]:
        """Energise a dark area by a switch or by its former: remote first, then most customers."""
        now, end = self.graph.supply(state), self.graph.supply(self.goal)
        entries: list[tuple[int, Edge | tuple[str, float]]] = [
            (far, edge)
            for edge in self._closing(state)
            for far in edge.ends
            if far not in now and far in end and edge.beyond(far) in now
        ]
        for former in self._formers_in(state, end.root.keys() - now.root.keys()):
            entries.append((self.graph.sections.of(former[0]), former))
        kept = state.closed & self.goal.closed
        ranked: list[tuple] = []
        for entry, way in entries:
            tree = self.graph.tree(entry, kept)
            for area in self._stages(entry, tree) if staged else [{entry, *tree}]:
                cut = self._bounds(state, area)
                crew = any(map(self._needs_crew, [*cut, *([way] if isinstance(way, Edge) else [])]))
                size = [each[list(area)].sum() for each in self._sizes]
                rank = (len(ranked),) if staged else (crew, -size[0], -size[1])
                ranked.append((rank, len(ranked), area, cut, way))
        for *_, area, cut, way in sorted(ranked):
            plain = self._picked_up(state, cut, (), way)
            preset = self._picked_up(state, cut, area, way)
            yield from [preset] if len(preset) == len(plain) else [preset, plain]

    @property
    def _sizes(self) -> tuple:
        return self.graph.sections.customers, self.graph.sections.kw

    def _bounds(self, state: PassingState, area: set[int]) -> list[Edge]:
        """The closed edges that lead out of an area, or that are to open within it."""
        edges = dict.fromkeys(edge for section in sorted(area) for edge in self.graph.at[section])
        return [
            edge
            for edge in edges
            if edge.name in state.closed
            and (edge.name not in self.goal.closed or not area.issuperset(edge.ends))
        ]

    def _stages(self, entry: int, tree: dict[int, Edge]) -> Iterator[set[int]]:
        sections, formers = self.graph.sections, dict(self.goal.formers)
        own, dispatched = np.zeros((2, len(sections.kw)))
        for der, section in zip(self.case.network.ders, sections.of_der, strict=True):
            if der.name not in self.out and der.name not in formers:
                (dispatched if der.dispatchable else own)[section] += der.max_kw
        helps = dispatched + own * (own > sections.kw)
        return stages(entry, tree, self.case.operable, sections.kw, helps)

    def _picked_up(
        self,
        state: PassingState,
        cut: list[Edge],
        preset: Collection[int],
        way: Edge | tuple[str, float],
    ) -> Move:
        name = way.name if isinstance(way, Edge) else way[0]
        move = [Step((), state)]
        for edge in cut:
            stays = edge.name not in self.goal.closed
            note = f"before {name} energises it" if stays else STAGE
            move.append(self._open(move[-1].state, edge, note))
        while step := next(self._settings(move[-1].state, preset, share=1.0), None):
            move.append(step)
        if isinstance(way, Edge):
            return move[1:] + self._close(move[-1].state, way, "picks up what is dark beyond")
        return move[1:] + self._reconnected(self._form(move[-1].state, [way], "black start"))

    def _transfers(self, state: PassingState) -> Iterator[Move]:
        """Close one switch and open another of its loop, so that the load is spread most evenly."""
        now, sections = self.graph.supply(state), self.graph.sections
        ties = [edge for edge in self._closing(state) if all(end in now for end in edge.ends)]
        passing = {section: sections.kw[section] * (section != GRID) for section in now.root}
        for section, feed in reversed(now.feed.items()) if ties else ():
            passing[feed.beyond(section)] += passing[section]
        pairs = []
        for tie in ties:
            paths = [now.path(end) for end in tie.ends]
            shared = set(paths[0]) & set(paths[1])
            for near, far in (paths, paths[::-1]):
                own, other = ([passing[s] for s in path if s not in shared] for path in (near, far))
                for k, moved in enumerate(own):
                    edge = now.feed.get(near[k])
                    if edge and edge.name not in self.goal.closed:
                        # The change in the sum of the squared kW that passes into each section.
                        rise = sum((kw - moved) ** 2 - kw**2 for kw in own) + moved**2
                        rise += sum((kw + moved) ** 2 - kw**2 for kw in other)
                        crew = self._needs_crew(tie) or self._needs_crew(edge)
                        pairs.append(((crew, round(rise, 6), tie.name, edge.name), tie, edge))
        pairs.sort(key=lambda pair: pair[0])
        for parallel in (True, False) if self.case.study.switching.parallel else (False,):
            for _, tie, edge in pairs:
                if len(self._lost(state, edge) & set(tie.ends)) != 1:
                    continue
                if not parallel:
                    first = self._open(
                        state, edge, f"customers beyond are off until {tie.name} closes"
                    )
                    yield [first, *self._close(first.state, tie)]
                elif now.root[tie.ends[0]] == now.root[tie.ends[1]]:
                    move = self._close(state, tie, f"brief parallel until {edge.name} opens")
                    yield [*move, self._open(move[-1].state, edge, "ends the parallel")]

    def _joins(self, state: PassingState) -> Iterator[Move]:
        """Close between live parts that stay joined: a loop of the plan, or two of its formers."""
        now = self.graph.supply(state)
        for tie in self._closing(state):
            if not all(end in now for end in tie.ends):
                continue
            near, far = (now.path(end) for end in tie.ends)
            loop = [now.feed[section] for section in set(near) ^ set(far) if section in now.feed]
            if any(edge.name not in self.goal.closed for edge in loop):
                continue
            roots = {near[-1], far[-1]}
            leaving = [
                name
                for name, _ in sorted(state.formers)
                if now.root[self.graph.sections.of(name)] in roots
                and name not in dict(self.goal.formers)
            ]
            if len(roots) == 1:
                yield self._close(state, tie, "the loop stays closed")
            elif not leaving:
                yield self._close(state, tie, "synchronise first")
            elif self.case.study.switching.parallel:
                step = self._close(state, tie, "synchronise first")[0]
                for name in leaving:
                    step = _together(step, self._stop(step.state, name))
                yield [step]

    def _dispatches(self, state: PassingState) -> Iterator[Move]:
        """Bring the DERs of one live part to the plan's set-points."""
        now, parts = self.graph.supply(state), defaultdict[int, dict[int, complex]](dict)
        for k, (kva, wanted) in enumerate(zip(state.outputs, self.goal.outputs, strict=True)):
            section = self.graph.sections.of_der[k]
            forms = self.case.network.ders[k].name in dict(state.formers)
            if wanted is not None and wanted != kva and section in now and not forms:
                parts[now.root[section]][k] = wanted
        yield from ([self.dispatch(state, outputs)] for outputs in parts.values())

    def _partings(self, state: PassingState, cuts: list[tuple[Edge, set[int]]]) -> Iterator[Move]:
        """Cut off a live part, which its formers take over at that instant."""
        inner = [edge for edge, _ in cuts if edge.name not in self.out]
        for edge, lost in cuts if self.live else ():
            formers = self._formers_in(state, lost)
            if formers and not any(lost.issuperset(other.ends) for other in inner):
                formed = self._form(state, formers, "it takes over as the island parts")
                yield [_together(formed, self._open(formed.state, edge, "the island parts here"))]

    def _former_changes(self, state: PassingState) -> Iterator[Move]:
        """In a live island: a new voltage, a further former, or another in place of the first."""
        now, running, wanted = (
            self.graph.supply(state),
            dict(state.formers),
            dict(self.goal.formers),
        )
        sections = self.graph.sections
        for name, pu in sorted(self.goal.formers - state.formers):
            section = sections.of(name)
            if name in running:
                action = Action("set", name, voltage_pu=pu)
                formers = frozenset((running | {name: pu}).items())
                yield [Step((action,), replace(state, formers=formers))]
            elif now.root.get(section, GRID) != GRID:
                joined = {section, *self.graph.tree(section, state.closed & self.goal.closed)}
                if now.root[section] in joined:
                    step = self._form(state, [(name, pu)], "synchronise first")
                    for old in sorted(running.keys() - wanted.keys()):
                        if sections.of(old) in joined:
                            step = _together(step, self._stop(step.state, old))
                    yield [step]

    def _dead_ends(self, state: PassingState) -> Move:
        """What is left to do where all is dark."""
        now, move = self.graph.supply(state), [Step((), state)]
        for edge in self._opening(state):
            move.append(self._open(move[-1].state, edge, "both sides are dark"))
        for edge in self._closing(state):
            if not any(end in now for end in edge.ends):
                move += self._close(move[-1].state, edge, "both sides are dark")
        dark = set(range(len(self.graph.sections.kw))) - now.root.keys()
        while step := next(self._settings(move[-1].state, dark, share=1.0), None):
            move.append(step)
        return move[1:]


def _together(*steps: Step) -> Step:
    actions: Iterable[Action] = (action for step in steps for action in step.actions)
    return Step(tuple(actions), steps[-1].state)
