"""The two ends of a switching order, and the order that some steps between them make."""

from collections import OrderedDict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from feederproof.network import Der, Transformer
from feederproof.study.case import Case
from feederproof.study.limits import Check
from feederproof.study.plan import Needs, Plan, Setpoint
from feederproof.study.plan.isolation import isolating_switches
from feederproof.study.plan.setpoints import present_kva
from feederproof.study.plan.switching import (
    GRID,
    PassingState,
    Sections,
    SwitchGraph,
    remote_switches,
)
from feederproof.study.timeseries.scenario_file import read_scenarios
from feederproof.validation.order.judge import Loadings, StepJudge
from feederproof.validation.order.moves import Moves
from feederproof.validation.order.nearest import Nearest
from feederproof.validation.order.operations import (
    KEPT,
    SCHEDULED,
    STEPPING,
    Action,
    PeriodChange,
    Step,
)
from feederproof.validation.order.period_change import is_slight, timed

_IDLING = 0.01  # of its kVA, that a store draws for itself


@dataclass(frozen=True, eq=False)
class Order:
    """The steps from `start` to one state of a plan, or the `failure` that leaves none.

    `judge.reading(step.state)` is what AC finds after a step. With `before_outage`, the first
    steps are taken while the study's outages are still in service. `back_fed` names the regulators
    that some state feeds backward. After a failure, `obstacle` is the limit that stopped it, and
    `nearest` the state that holds with the most load, of those that safe steps did lead to.
    """

    start: PassingState
    steps: tuple[Step, ...]
    judge: StepJudge
    failure: str = ""
    before_outage: bool = False
    back_fed: tuple[str, ...] = ()
    obstacle: Check | None = None
    nearest: Nearest | None = None

    @cached_property
    def broken_at_start(self) -> Collection[Check]:
        """The limits that are broken before any step."""
        return self.judge.reading(self.start, thorough=False).broken.keys()

    @property
    def spare_operations(self) -> int:
        """How many operations of switches a later step undoes, as for a pickup in stages."""
        states = [self.start, *(step.state for step in self.steps)]
        done = sum(len(one.closed ^ other.closed) for one, other in pairwise(states))
        return done - len(states[0].closed ^ states[-1].closed)

    @property
    def needs(self) -> Needs:
        """What the steps ask of the DERs as loads move."""
        return self.steps[-1].state.needs if self.steps else "nothing"


@dataclass
class _Shared:
    """What the orders of one case have in common. It must not refer to the case."""

    own: np.ndarray
    sections: dict[frozenset[str], tuple[Sections, OrderedDict]] = field(default_factory=dict)


_shared: WeakKeyDictionary[Case, _Shared] = WeakKeyDictionary()


class Route:
    """The states at both ends of an order, and the graph and the judge between them."""

    def __init__(
        self,
        case: Case,
        plan: Plan,
        before: Plan | None,
        loadings: Loadings | None,
        time_left: Callable[[], float],
    ) -> None:
        self.case, self.plan, self.before, self._scheduled = case, plan, before, bool(loadings)
        network = case.today
        self.out = case.out | set(plan.failed)
        self._was_out = case.out | set(before.failed) if before else frozenset[str]()
        self._isolating = isolating_switches(case, self.out)
        outages = self.out | self._was_out
        named = {name for each in (plan, before) if each for name in (*each.open, *each.closed)}
        cuts = frozenset(outages | named | {line.name for line in network.switches})
        self._built = frozenset(
            [b.name for b in network.branches if b.closed and b.name in cuts]
            + [source.name for source in network.sources if source.enabled]
        )
        if case not in _shared:
            own = read_scenarios(case) if not loadings else None
            rows = [case.uncertainty.nominal, *(own[1].load[:, 0] if own else ())]
            _shared[case] = _Shared(np.array(rows).T)
        shared = _shared[case]
        if cuts not in shared.sections:
            shared.sections = {cuts: (Sections(network, cuts, case.unsupplied), OrderedDict())}
        sections, known = shared.sections[cuts]
        self._first = self._closed(before) - self._was_out
        self._last = self._closed(plan) - self.out - set(self._isolating)
        self.graph = SwitchGraph(sections, sections.edges(self._first, self._last))
        self._change = (
            self._period_change(loadings.period) if loadings and loadings.before else None
        )
        # A DER's outage begins or ends with the period; a branch's, when a step operates it.
        ders = {der.name for der in network.ders if self._change}
        self.judge = StepJudge(
            case,
            self.graph,
            outages - (ders - self.out),
            plan,
            loadings or Loadings(shared.own),
            OrderedDict() if loadings else known,
            time_left,
            outages - (ders - self._was_out),
        )

    def needs(self) -> Iterator[Needs]:
        """What the steps may ask of the DERs: as much as the plan does, and then more."""
        plan = self.plan
        fixed = {*plan.held, *plan.grid_forming, *self.out}
        free = any(der.dispatchable and der.name not in fixed for der in self.case.network.ders)
        if plan.needs != "redispatch" or not free:
            yield "rule" if plan.rule and not self._scheduled else "nothing"
        if free:
            yield "redispatch"

    @cached_property
    def goal(self) -> PassingState:
        """The plan's state. Taps and capacitors that it does not set return to today's."""
        return self._state(self._last, self.plan, final=True)

    @cached_property
    def after_outage(self) -> PassingState:
        """The state before any step, with the outages isolated and all beyond them dark."""
        return self._state(self._first - self.out - set(self._isolating), self.before)

    def attempts(self) -> Iterator[tuple[Moves, list[PassingState]]]:
        """The moves of each search, with the states whose broken limits may stay so. It starts
        from the first of them."""
        live = self.case.study.grid.start == "live"
        moves = self.moves(live)
        if not self._change:
            for start in self._starts(live):
                yield moves, [start, self.after_outage] if live else [start]
            return
        start = self._state(self._first, self.before, early=True)
        yield moves, [start]
        yield replace(moves, change=self._change._replace(switch_first=True)), [start]
        if is_slight(self.judge.reading(self.after_outage).broken):
            yield moves, [start, self.after_outage]

    def _period_change(self, period: int) -> PeriodChange:
        assert self.case.timeline
        held = self.case.timeline.conditions[period - 1].held
        barred = self._was_out.union(held, isolating_switches(self.case, self._was_out))
        return PeriodChange(period + 1, self.out.union(self._isolating), barred)

    def _starts(self, live: bool) -> Iterator[PassingState]:
        """Each state to try from. With `live`, islands may part from it with their load on."""
        if live and self.before is None and self.plan.grid_forming:
            built = self._state(self._first, None)
            fed, left = self.graph.supply(built), self.graph.supply(self.after_outage)
            of = self.graph.sections.of
            cut_off = {f for f in self.goal.formers if of(f[0]) in fed and of(f[0]) not in left}
            # A storm gives no notice: islands ride through it. A timeline's outages are planned.
            if cut_off and self.plan.failed and not self.case.timeline:
                riding = replace(self.after_outage, formers=frozenset(cut_off))
                yield replace(riding, outputs=self._outputs(riding, self.plan, final=True))
            elif cut_off:
                yield built
        yield self.after_outage

    def moves(self, live: bool) -> Moves:
        """The ways toward the goal."""
        remote = remote_switches(self.case)
        return Moves(
            self.case, self.graph, self.goal, self.out, remote, self._present, live, self._change
        )

    def order(self, start: PassingState, steps: list[Step]) -> Order:
        """The order, with the isolation and the blocking of controls that come before its steps."""
        states = [start, *(step.state for step in steps)]
        back_fed = self._back_fed(states)
        late = [self.after_outage, *(state for state in states if not state.early)]
        isolations = list(self._isolations(late if self._change else states))
        first = list(self._blocks(back_fed, steps))
        verbs = ("set", "wait") if self._change and self.out == self._was_out else ("set",)
        only_outputs = all(a.verb in verbs and not a.voltage_pu for s in steps for a in s.actions)
        if self._scheduled and only_outputs:
            steps = []  # the schedule itself says what the DERs do
        if self.plan.needs in (None, "nothing") and not self._scheduled:
            steps = list(self._without_idle_sets(start, steps))
        if self._change and steps:
            steps = timed(steps, isolations, self._change.period)
        else:
            first = isolations + first
        opening = (Step((action,), start) for action in first)
        before_outage = not (start.early or start.closed.isdisjoint(self.out))
        return Order(start, (*opening, *steps), self.judge, "", before_outage, back_fed)

    def _without_idle_sets(self, start: PassingState, steps: list[Step]) -> Iterator[Step]:
        """Nobody need set a DER to nothing if it gives nothing."""
        ders, before = self.case.network.ders, start
        for step in steps:
            pairs = zip(ders, before.outputs, strict=True)
            idle = {der.name for der, kva in pairs if not kva}
            if steps[-1].state.needs != "nothing":
                idle.clear()  # it is to follow the load, so it must be started
            if actions := tuple(a for a in step.actions if a.kva != 0 or a.element not in idle):
                yield Step(actions, step.state)
            before = step.state

    def _closed(self, plan: Plan | None) -> frozenset[str]:
        return self._built.difference(plan.open).union(plan.closed) if plan else self._built

    @cached_property
    def _present(self) -> tuple[complex, ...]:
        """With a schedule, only what the operator runs waits for a step to follow it."""
        capped = self.plan.schedule.cap_kw if self.plan.schedule else {}
        return tuple(
            SCHEDULED
            if self._scheduled and (not der.dispatchable or der.kind == "pv" or der.name in capped)
            else _unless_idling(der, present_kva(self.case, der))
            for der in self.case.network.ders
        )

    def _state(
        self, closed: frozenset[str], plan: Plan | None, final: bool = False, early: bool = False
    ) -> PassingState:
        given, network = plan or Plan(), self.case.today
        plans = [each for each in (self.before, self.plan) if each]
        # A step may need one that the plan leaves alone, as where it feeds what is to go dark.
        movable = {*self.case.capacitors, *(each.transformer for each in self.case.regulators)}
        movable |= {name for each in plans for name in (*each.taps, *each.capacitors)}
        taps: dict[str, Any] = {
            regulator.transformer: unit.windings[regulator.winding].tap
            for regulator in network.regulators
            for unit in [network.find(regulator.transformer)]
            if isinstance(unit, Transformer) and unit.name in movable
        }
        banks: dict[str, Any] = {
            bank.name: bank.states[0] if len(set(bank.states)) == 1 else None
            for bank in network.capacitors
            if bank.name in movable
        }
        formers = frozenset(
            (name, given.dispatch.get(name, Setpoint()).voltage_pu or 1.0)
            for name in given.grid_forming
            if name not in (self._was_out if early else self.out)
        )
        taps |= {name: tap for name, tap in given.taps.items() if abs(tap - taps[name]) > 1e-9}
        settings = frozenset(taps.items()), frozenset((banks | given.capacitors).items())
        state = PassingState(closed, formers, (), *settings, early=early)
        return replace(state, outputs=self._outputs(state, given, final))

    def _outputs(self, state: PassingState, plan: Plan, final: bool) -> tuple[complex | None, ...]:
        supply, formers, outputs = self.graph.supply(state), dict(state.formers), []
        ders, sections = self.case.network.ders, self.graph.sections.of_der
        out = self._was_out if state.early else self.out
        for der, section, kva in zip(ders, sections, self._present, strict=True):
            if self._change and not final and der.dispatchable:
                kva = KEPT
            elif self._scheduled and (final or plan is self.before):
                kva = SCHEDULED
            elif not self._scheduled and (point := plan.dispatch.get(der.name)):
                kva = complex(point.kw, point.kvar)
            runs = section in supply and der.name not in formers and der.name not in out
            outputs.append(kva if runs else None)
        return tuple(outputs)

    def _isolations(self, states: list[PassingState]) -> Iterator[Action]:
        """Cut the new outages clear of all that the order energises or leaves live."""
        start, moves = states[0], self.moves(False)
        taken = self._first - start.closed
        for name, outage in self._isolating.items():
            if name in taken:
                yield Action("open", name, f"isolates {outage}")
        live = {
            section
            for state in [*states[1:], self.goal]
            for section in self.graph.supply(state).root
        }
        live = self.graph.supply(self.goal).root.keys() | (
            live - self.graph.supply(start).root.keys()
        )
        exposed = {
            name
            for edge in self.graph.edges
            if any(end != GRID and end in live for end in edge.ends)
            for name in edge.names
        }
        periods = self.case.timeline.conditions if self.case.timeline else ()
        faults = (each.locked_out for each in periods if each.outages == set(self.plan.failed))
        locked_out = next(faults, {})
        for name in sorted(taken & self.out):
            if name in locked_out:
                yield moves.opening_action(name, f"isolates {locked_out[name]}; lock and tag")
            elif name in exposed:
                yield moves.opening_action(name, "it is out of service")
        for name, pu in sorted(start.formers) if self.before is None else ():
            yield Action("form", name, "it rides through the outage", voltage_pu=pu)

    def _back_fed(self, states: list[PassingState]) -> tuple[str, ...]:
        graph, found = self.graph, set[str]()
        usual = graph.back_fed(self._state(self._built, None))
        for state in states:
            turned = graph.back_fed(state) ^ usual
            found |= {name for name in turned if graph.sections.of(name) in graph.supply(state)}
        return tuple(sorted(found))

    def _blocks(self, back_fed: tuple[str, ...], steps: list[Step]) -> Iterator[Action]:
        """Hold the regulators that would run away, and the controls that the plan or steps set."""
        moved = (a.element for step in steps for a in step.actions if a.verb in STEPPING)
        names = [*self.plan.taps, *self.plan.capacitors, *moved]
        notes = dict.fromkeys(names, "put its control on manual")
        notes |= dict.fromkeys(back_fed, "put its control on manual: fed backward, it runs away")
        done = {*self.before.taps, *self.before.capacitors} if self.before else set()
        yield from (Action("block", name, note) for name, note in notes.items() if name not in done)


def _unless_idling(der: Der, kva: complex) -> complex:
    """A plan gives an idle store no output, and nobody should be told to set it so."""
    is_idle = der.kind == "storage" and der.dispatchable and abs(kva) <= _IDLING * der.kva
    return 0j if is_idle and kva.real < 0 else kva
