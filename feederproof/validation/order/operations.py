"""The actions of a switching order, and the state that each leaves."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from feederproof.network import Branch, Transformer
from feederproof.study.case import Case
from feederproof.study.plan.switching import Edge, PassingState, Supply, SwitchGraph

SCHEDULED = complex("inf")  # the output of a DER that runs as its plan's schedule has it
KEPT = complex("-inf")  # of one that keeps what it gave as a timeline's last period ended
STAGE = "for now, to pick up load in stages"
STEPPING = ("tap", "switch on", "switch off")  # the actions on regulators and capacitors


class Action(NamedTuple):
    """One row of a switching order."""

    verb: str
    element: str
    note: str = ""
    kva: complex | None = None
    voltage_pu: float | None = None
    tap: float | None = None


class Step(NamedTuple):
    """Actions that are done together, and the state that they leave."""

    actions: tuple[Action, ...]
    state: PassingState


Move = list[Step]


class PeriodChange(NamedTuple):
    """The start of a timeline's `period`, counted from 1, at which the branches `lost` open.

    No step before it may touch what is `barred`. With `switch_first`, the steps wait for the
    period only when nothing else is left to do.
    """

    period: int
    lost: frozenset[str]
    barred: frozenset[str]
    switch_first: bool = False


@dataclass(frozen=True, eq=False)
class Operations:
    """What each operation does to a state on the way to `goal`.

    `out` holds the outages, and `present` what each DER gives when left alone.
    With `live`, a former may take over a live part as it is cut off. An order that
    starts early passes through one `change` of period.
    """

    case: Case
    graph: SwitchGraph
    goal: PassingState
    out: Collection[str]
    remote: Collection[str]
    present: tuple[complex, ...]
    live: bool
    change: PeriodChange | None = None

    def dispatch(self, state: PassingState, outputs: dict[int, complex], note: str = "") -> Step:
        """Move these DERs to these kVA together."""
        ders = self.case.network.ders
        actions = tuple(
            Action("set", ders[k].name, "as scheduled")
            if kva == SCHEDULED
            else Action("set", ders[k].name, note, kva)
            for k, kva in outputs.items()
        )
        changed = tuple(outputs.get(k, kva) for k, kva in enumerate(state.outputs))
        return Step(actions, replace(state, outputs=changed))

    def stepped(self, state: PassingState, like: PassingState, note: str) -> Step:
        """Take the taps and capacitors of another state. `note` goes with all but the plan's."""
        final = self.goal.taps | self.goal.capacitors
        actions = [
            Action("tap", name, note * ((name, tap) not in final), tap=tap)
            for name, tap in sorted(like.taps - state.taps)
        ] + [
            Action("switch on" if on else "switch off", name, note * ((name, on) not in final))
            for name, on in sorted(like.capacitors - state.capacitors)
        ]
        return Step(tuple(actions), replace(state, taps=like.taps, capacitors=like.capacitors))

    def _opening(self, state: PassingState) -> list[Edge]:
        names = state.closed - self.goal.closed
        return [edge for edge in self.graph.edges if edge.name in names]

    def _closing(self, state: PassingState) -> list[Edge]:
        names = self.goal.closed - state.closed
        return [edge for edge in self.graph.edges if edge.name in names]

    def _needs_crew(self, edge: Edge) -> bool:
        return edge.name not in self.remote

    def _lost(self, state: PassingState, edge: Edge) -> set[int]:
        """The sections that go dark if the edge opens."""
        after = self.graph.supply(replace(state, closed=state.closed.difference(edge.names)))
        return self.graph.supply(state).root.keys() - after.root.keys()

    def _formers_in(self, state: PassingState, part: Collection[int]) -> list[tuple[str, float]]:
        """The plan's formers in these sections that have yet to start."""
        waiting = (each for each in self.goal.formers if each[0] not in dict(state.formers))
        return sorted(each for each in waiting if self.graph.sections.of(each[0]) in part)

    def _changed(self, state: PassingState, **changes: frozenset) -> PassingState:
        """The state after a change of supply: DERs trip in the dark, and load comes back cold."""
        after = replace(state, **changes)  # type: ignore[arg-type]
        was, now = self.graph.supply(state), self.graph.supply(after)
        sections, formers = self.graph.sections, dict(after.formers)
        outputs = tuple(
            kva if section in now and der.name not in formers else None
            for der, section, kva in zip(
                self.case.network.ders, sections.of_der, state.outputs, strict=True
            )
        )
        cold: frozenset[int] = frozenset()
        # A timeline's loadings have their cold load already.
        if self.case.study.loads.cold_load > 1 and not self.case.timeline:
            new = {section for section in now.root.keys() - was.root.keys() if sections.kw[section]}
            cold = (state.cold & now.root.keys()) | new
        return replace(after, outputs=outputs, cold=frozenset(cold))

    def _open(self, state: PassingState, edge: Edge, note: str) -> Step:
        actions = tuple(self.opening_action(name, note) for name in edge.names)
        return Step(actions, self._changed(state, closed=state.closed.difference(edge.names)))

    def opening_action(self, name: str, note: str) -> Action:
        """Open a switch, or isolate an outage that is none."""
        element = self.case.today.find(name)
        if getattr(element, "is_switch", False):
            return Action("open", name, note)
        how = "at both ends" if isinstance(element, Branch) else "from the grid upstream"
        return Action("isolate", name, f"disconnect it {how}; {note}")

    def _close(self, state: PassingState, edge: Edge, note: str = "") -> Move:
        verb = "close" if getattr(self.case.today.find(edge.name), "is_switch", 0) else "restore"
        actions = tuple(Action(verb, name, note) for name in edge.names)
        after = self._changed(state, closed=state.closed.union(edge.names))
        return self._reconnected(Step(actions, after))

    def _form(self, state: PassingState, formers: list[tuple[str, float]], note: str) -> Step:
        actions = tuple(Action("form", name, note, voltage_pu=pu) for name, pu in formers)
        return Step(actions, self._changed(state, formers=state.formers.union(formers)))

    def _stop(self, state: PassingState, name: str) -> Step:
        left = frozenset(each for each in state.formers if each[0] != name)
        return Step((Action("stop", name, "it stops forming"),), self._changed(state, formers=left))

    def _reconnected(self, step: Step) -> Move:
        """The step, and then the return of the DERs that nobody dispatches."""
        state, ders = step.state, self.case.network.ders
        now, sections = self.graph.supply(state), self.graph.sections.of_der
        back = {
            k: self.present[k]
            for k, der in enumerate(ders)
            if state.outputs[k] is None and sections[k] in now and not der.dispatchable
            if der.name not in self.out
        }
        if not back:
            return [step]
        after = self.dispatch(state, back).state
        running = [ders[k].name for k, kva in back.items() if kva]
        more = f" and {len(running) - 1:,} more" * (len(running) > 1)
        wait = [Action("wait", "", f"for {name}{more} to reconnect") for name in running[:1]]
        return [step, Step(tuple(wait), after)]

    def _settings(
        self, state: PassingState, among: Supply | Collection[int], share: float
    ) -> Iterator[Step]:
        """Move one bank of regulators this share of its way, or switch one capacitor."""
        network, taps = self.case.network, dict(state.taps)
        windings = {regulator.transformer: regulator.winding for regulator in network.regulators}
        banks = defaultdict[tuple, dict[str, float]](dict)
        for name, wanted in sorted(self.goal.taps - state.taps):
            unit = network.get(name, Transformer)
            winding = unit.windings[windings[name]]
            size = winding.tap_step
            short = int((wanted - taps[name]) * (1 - share) / size + 1e-6) * size if size else 0.0
            if self.graph.sections.of(name) in among and (share == 1 or short):
                bank = tuple(terminal.bus for terminal in unit.terminals)
                banks[bank][name] = round(wanted - short, 10) if short else wanted
        for moved in banks.values():
            actions = tuple(Action("tap", name, tap=tap) for name, tap in moved.items())
            yield Step(actions, replace(state, taps=frozenset((taps | moved).items())))
        for name, on in sorted(self.goal.capacitors - state.capacitors) if share == 1 else ():
            if self.graph.sections.of(name) in among:
                banks_now = frozenset((dict(state.capacitors) | {name: on}).items())
                action = Action("switch on" if on else "switch off", name)
                yield Step((action,), replace(state, capacitors=banks_now))
