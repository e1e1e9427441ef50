"""Judge the states that a switching order passes through, in AC and over the load set."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from feederproof.study.case import Case
from feederproof.study.corners import corner_directions
from feederproof.study.limits import IN_PU, Check
from feederproof.study.plan import Plan, Setpoint
from feederproof.study.plan.operate import ungrounded
from feederproof.study.plan.switching import PassingState, SwitchGraph
from feederproof.validation.adjoint import LoadSlopes
from feederproof.validation.checker import NO_SOLUTION, CheckerInput, FeasibilityChecker
from feederproof.validation.evaluator import TOLERANCE
from feederproof.validation.order.operations import KEPT, SCHEDULED
from feederproof.validation.points import Points
from feederproof.validation.proposal import SinglePeriod
from feederproof.validation.rule import RuleProposer

_TARGETS = 32  # limits near binding whose own worst vertex is tried
_PLAIN_STATES = 15
_WORK = 1.6e6  # for one order: a quarter of a minute
_ROUNDABOUT_WORK = 2.5e5
_CIRCUITS = 4  # that are kept, ready to solve
_READINGS = 300  # that are kept for a case
NO_GROUND = Check("ground", "")
_NO_ROWS = np.zeros(0, dtype=int)


@dataclass(frozen=True, eq=False)
class Loadings:
    """Columns of load multipliers that every step must bear, the expected one first.

    With a schedule, they are all that is judged, and `der_kva` is its dispatch at each, and
    `most_kw` what each DER has to give there. A timeline counts the load that is on by its
    `forecast`, which has no cold load.

    For a timeline's later states, `before` is the one before this `period`, on the same courses.
    `least_kw` is then what each store has room for, and `pickup` multiplies loads that were dark.
    The columns beyond the first `courses` matter only to a DER that keeps its output into `period`.
    """

    load: np.ndarray
    der_kva: np.ndarray | None = None
    most_kw: np.ndarray | None = None
    forecast: np.ndarray | None = None
    least_kw: np.ndarray | None = None
    pickup: np.ndarray | None = None
    before: "Loadings | None" = None
    period: int = 0
    courses: int = 0

    def __getitem__(self, columns: np.ndarray) -> "Loadings":
        given = {key: vars(self)[key] for key in ("load", "der_kva", "most_kw", "least_kw")}
        parts = {key: each[:, columns] for key, each in given.items() if each is not None}
        return replace(self, **parts, before=self.before and self.before[columns])

    def judged(self, state: PassingState) -> "Loadings":
        """The columns that matter to a state."""
        is_swung = not self.courses or (KEPT in state.outputs and not state.early)
        return self if is_swung else self[np.arange(self.courses)]

    def of(self, state: PassingState) -> "Loadings":
        """Those of the period in which the state stands."""
        return self.before if state.early and self.before else self


@dataclass(frozen=True, eq=False)
class StepReading:
    """One state in AC: (lowest pu, highest pu, highest loading) as `expected`, and at its `worst`.

    `broken` holds each exceeded limit with its worst excess, and `hardest` the loadings at which
    they are worst, after the expected one. `near` holds the rows that some other loading may break.
    """

    expected: tuple[float, ...] = (math.nan,) * 3
    worst: tuple[float, ...] = (math.nan,) * 3
    broken: dict[Check, float] = field(default_factory=dict)
    hardest: Loadings | None = None
    near: np.ndarray = field(default_factory=lambda: _NO_ROWS)


class StepJudge:
    """A state is refused if it breaks a limit, unless one of `starts` breaks that limit as much.

    `known` holds readings that outlast one order. `solved` counts the states that were solved,
    and `work` their nodes, with those of the states whose slopes were taken.
    `time_left` gives the seconds in which an order is still worth seeking. `out` holds the
    outages; `out_before` holds them for an early state.
    """

    def __init__(
        self,
        case: Case,
        graph: SwitchGraph,
        out: frozenset[str],
        plan: Plan,
        loadings: Loadings,
        known: "OrderedDict[Hashable, StepReading]",
        time_left: Callable[[], float],
        out_before: frozenset[str] = frozenset(),
    ) -> None:
        self.case, self.graph, self.loadings = case, graph, loadings
        self.starts: Sequence[PassingState] = ()
        self.solved, self.work, self._time_left = 0, 0, time_left
        self._out, self._held, self._rule, self._known = out, plan.held, plan.rule, known
        self._out_before = out_before
        self._checkers: OrderedDict[Hashable, FeasibilityChecker] = OrderedDict()
        self._lacks_ground: dict[Hashable, bool] = {}
        self._known_corners: dict[float, np.ndarray] = {}

    def section_kw(self, state: PassingState) -> np.ndarray:
        """Each section's load as the results count it: nominal, or as a timeline forecasts it."""
        sections, forecast = self.graph.sections, self.loadings.of(state).forecast
        if forecast is None:
            return sections.kw
        return np.bincount(sections.of_load, sections.load_kw * forecast, len(sections.kw))

    def is_spent(self, operations: int) -> bool:
        """Whether enough was tried for so many operations. A plain order may always finish."""
        if self.solved <= _PLAIN_STATES + 2 * operations:
            return False
        return self.work > _WORK or not self._time_left()

    @property
    def is_weary(self) -> bool:
        """Whether enough was tried not to seek a roundabout order."""
        is_late = self.solved > _PLAIN_STATES and not self._time_left()
        return is_late or self.work > _ROUNDABOUT_WORK

    def refusal(self, state: PassingState, thorough: bool = True) -> tuple[Check, float] | None:
        """The limit that the state breaks most, and by how much; None if the state is safe."""
        key = self.key(state)
        if any(key == self.key(start) for start in self.starts):
            return None
        for climbs in sorted({False, thorough}):
            if found := self._beyond_start(state, self.reading(state, climbs)):
                return max(found.items(), key=lambda item: (item[0].kind == "supply", item[1]))
        return None

    def reading(self, state: PassingState, thorough: bool = True) -> StepReading:
        """The state at the set's corners; if `thorough`, also where each near limit is worst."""
        key = self.key(state)
        if (found := self._known.get(key)) is None:
            self.solved, self.work = self.solved + 1, self.work + len(self.case.network.wiring)
            found = self._at_corners(state)
        if thorough and len(found.near):
            found = self._climbed(state, found)
        self._known[key] = found
        self._known.move_to_end(key)
        if len(self._known) > _READINGS:
            self._known.popitem(last=False)
        return found

    def broken_at(self, state: PassingState, at: Loadings) -> dict[Check, float]:
        """The limits that refuse the state at these loadings, the expected one first."""
        return self._beyond_start(state, self._read(state, at)[0])

    def leeway(self, state: PassingState) -> np.ndarray:
        """The excess that each of the state's checks may have, and not refuse it."""
        evaluator = self.checker(state).evaluator
        befores = [self.reading(start).broken for start in self.starts]
        found = np.where(evaluator.soft | (evaluator.kind == "supply"), 0.0, math.inf)
        for before in filter(None, befores):
            for k, check in evaluator.checks.rows(before):
                found[k] = max(found[k], self._allowed(check, before))
        for k in np.flatnonzero(evaluator.kind == "vmin").tolist() if state.leaving else ():
            found[k] = math.inf if self._may_sag(state, evaluator.checks[k]) else found[k]
        return found

    def trial_loadings(self, state: PassingState) -> Loadings:
        """The set's corners, and where the state is known to be hardest; or else a schedule's."""
        if self.loadings.der_kva is not None:
            return self.loadings.judged(state)
        hardest = self.reading(state, thorough=False).hardest or self.loadings
        return Loadings(np.hstack([hardest.load, self._corners(self.case.uncertainty.budget)]))

    def checker(self, state: PassingState) -> FeasibilityChecker:
        """The state's circuit, whatever its DERs give."""
        key = self._circuit_key(state)
        if key not in self._checkers:
            case, supply = self.case, self.graph.supply(state)
            failed = (self._out_before if state.early else self._out) - state.closed
            case, failed = (
                (case, failed - case.out) if case.out <= failed else (case.as_built(), failed)
            )
            sections, network = self.graph.sections, case.network
            moving = {name for edge in self.graph.edges for name in edge.names}
            # A tie may be closed until its outage begins, or once that is over.
            ties = {line.name for line in case.today.switches if not line.closed} & state.closed
            moving -= self._out - ties
            lines = [line.name for line in network.lines if line.name in moving]
            plan = Plan.model_construct(
                open=tuple(name for name in lines if name not in state.closed),
                closed=tuple(name for name in lines if name in state.closed),
                failed=tuple(failed),
                grid_forming=tuple(name for name, _ in state.formers),
                shed_loads=tuple(
                    load.name
                    for load, section in zip(network.loads, sections.of_load.tolist(), strict=True)
                    if section not in supply
                ),
                dispatch={name: Setpoint(voltage_pu=pu) for name, pu in state.formers},
                taps=dict(state.taps),
                capacitors={name: on for name, on in state.capacitors if on is not None},
                held=self._held,
            )
            self._checkers[key] = checker = FeasibilityChecker(CheckerInput(case, plan))
            if (topology := self._topology(state)) not in self._lacks_ground:
                lacking = ungrounded(case, plan, checker.evaluator.network)
                self._lacks_ground[topology] = any(lacking)
            if len(self._checkers) > _CIRCUITS:
                self._checkers.popitem(last=False)
        self._checkers.move_to_end(key)
        return self._checkers[key]

    def points(self, checker: FeasibilityChecker, state: PassingState, at: Loadings) -> Points:
        """The state at these loadings, with cold load, and with each DER as the state has it.

        A passing state is too short for stored energy to run out, and has no set-point to ramp
        around. A former may idle below its least kW.
        """
        assert isinstance(checker.proposer, SinglePeriod)
        before, at = at.before, at.of(state)
        cold = np.isin(self.graph.sections.of_load, list(state.cold))
        factor = np.where(cold, self.case.study.loads.cold_load, 1.0)[:, None]
        factor = factor if at.pickup is None else factor * at.pickup[:, None]
        points = checker.proposer.setpoints.with_load(at.load * factor)
        forms = checker.evaluator.forms[:, None]
        runs = np.array([kva is not None for kva in state.outputs], dtype=bool).reshape(-1, 1)
        kva = np.array([kva or 0j for kva in state.outputs], dtype=complex).reshape(-1, 1)
        if before:
            kva = self._across_periods(kva, at, before)
        elif at.der_kva is not None:
            kva = np.where(kva == SCHEDULED, at.der_kva, kva)
        low, high = points.windows["kw"]
        high = high if at.most_kw is None else at.most_kw
        free = np.full(low.shape, np.inf)
        windows = {
            "kw": (np.where(forms, np.minimum(low, 0), low * runs), high * (runs | forms)),
            "ramp": (-free, free),
            "energy": (points.windows["energy"][0] if at.least_kw is None else at.least_kw, free),
        }
        on = np.broadcast_to(runs | forms, low.shape).copy()
        return replace(points, der_kva=kva + 0 * points.der_kva, windows=windows, on=on)

    def operated(self, checker: FeasibilityChecker, state: PassingState, at: Loadings) -> Points:
        """`points`, with the DERs following the load as the state has them do."""
        points = self.points(checker, state, at)
        if state.needs == "rule":
            return self.under_rule(checker, state).followed(points)
        if state.needs == "redispatch" and len(checker.controls):
            return checker.redispatched(points)
        return points

    def _across_periods(self, kva: np.ndarray, now: Loadings, before: Loadings) -> np.ndarray:
        """The outputs, each within what its DER now has. One that nobody dispatches gives all of
        that, also where the plan has it dark."""
        assert now.der_kva is not None and now.most_kw is not None and before.der_kva is not None
        ders = self.case.network.ders
        fixed = np.array([not der.dispatchable for der in ders], dtype=bool)[:, None]
        own = now.most_kw + 1j * np.array([der.kvar for der in ders])[:, None]
        scheduled = np.where(fixed & (now.der_kva == 0), own, now.der_kva)
        kva = np.where(kva == SCHEDULED, scheduled, np.where(kva == KEPT, before.der_kva, kva))
        return np.minimum(kva.real, now.most_kw) + 1j * kva.imag

    def _circuit_key(self, state: PassingState) -> Hashable:
        """What of the network is live, so that a change in the dark makes no new key."""
        supply = self.graph.supply(state)

        def live(settings: frozenset) -> frozenset:
            return frozenset(each for each in settings if self.graph.sections.of(each[0]) in supply)

        settings = live(state.taps), live(state.capacitors)
        return self._topology(state), state.formers, *settings, state.early

    def _topology(self, state: PassingState) -> Hashable:
        supply = self.graph.supply(state)
        edges = (edge for edge in self.graph.edges if edge.ends[0] in supply)
        closed = frozenset(name for edge in edges for name in edge.names) & state.closed
        return closed, frozenset(name for name, _ in state.formers)

    def key(self, state: PassingState) -> Hashable:
        """States with the same key have the same power flow."""
        if state.needs == "nothing":
            return self._circuit_key(state), state.cold, tuple(kva or 0j for kva in state.outputs)
        rule = self._rule if state.needs == "rule" else None
        return self._circuit_key(state), state.cold, state.outputs, rule, self._held

    def under_rule(self, checker: FeasibilityChecker, state: PassingState) -> RuleProposer:
        """The plan's rule, for the DERs that run in this state."""
        assert isinstance(checker.proposer, SinglePeriod)
        pairs = zip(self.case.network.ders, state.outputs, strict=True)
        running = {der.name for der, kva in pairs if kva is not None}
        rule = tuple(row for row in self._rule if row.der in running)
        return RuleProposer(checker.proposer, Plan(rule=rule))

    def _corners(self, budget: float) -> np.ndarray:
        uncertainty = self.case.uncertainty
        if not uncertainty.zones or self.loadings.der_kva is not None:
            return self.loadings.load[:, :0]
        if budget not in self._known_corners:
            directions = np.array([*corner_directions(self.case.today).values()])
            self._known_corners[budget] = replace(uncertainty, budget=budget).worst(directions).T
        return self._known_corners[budget]

    def _at_corners(self, state: PassingState) -> StepReading:
        if len(self.graph.supply(state).root) == 1:
            return StepReading()
        uncertainty, given = self.case.uncertainty, self.loadings.judged(state)
        corners = self._corners(uncertainty.budget)
        reading, excess = self._read(state, replace(given, load=np.hstack([given.load, corners])))
        if not corners.size or NO_SOLUTION in reading.broken:
            return reading
        if uncertainty.budget < uncertainty.zones:
            # A budget's corners may miss the loads that one limit feels. The box's cannot.
            box = self._read(state, Loadings(self._corners(math.inf)))[1]
            excess = np.hstack([excess, np.nan_to_num(box, nan=1.0)])
        evaluator = self.checker(state).evaluator
        # No other vertex is taken to move a limit more than twice as far as the corners do.
        reach = (2 * excess.max(axis=1) - excess[:, 0]) * evaluator.weight
        rows = np.flatnonzero(evaluator.soft & (reach > 0))
        rows = rows[np.argsort(-reach[rows], kind="stable")]
        return replace(reading, near=evaluator.in_turns(rows, excess)[:_TARGETS])

    def _climbed(self, state: PassingState, reading: StepReading) -> StepReading:
        assert reading.hardest
        checker = self.checker(state)
        expected = self.operated(checker, state, Loadings(self.loadings.load[:, :1]))
        tangent = LoadSlopes(checker.evaluator, expected)
        if state.needs == "rule":
            tangent.follow(self.under_rule(checker, state))
        vertices = tangent.vertices(reading.near, _TARGETS).values()
        loads = np.column_stack([reading.hardest.load, *vertices])
        found = self._read(state, Loadings(loads))[0]
        low, *high = zip(reading.worst, found.worst, strict=True)
        return replace(found, worst=(min(low), *map(max, high)))

    def _read(self, state: PassingState, at: Loadings) -> tuple[StepReading, np.ndarray]:
        checker = self.checker(state)
        evaluator, points = checker.evaluator, self.operated(checker, state, at)
        readings = evaluator.read_ac(points)
        excess = evaluator.excess(readings, points)
        unsolved = np.isnan(excess).any(axis=0)
        top = np.fmax.reduce(excess, axis=1, initial=-np.inf)
        judged = evaluator.soft | (evaluator.kind == "supply")
        broken = {NO_SOLUTION: math.inf} if unsolved.any() else {}
        if self._lacks_ground[self._topology(state)]:
            broken[NO_GROUND] = math.inf
        rows = np.flatnonzero(judged & (top > TOLERANCE))
        for row in rows.tolist():
            check = evaluator.checks[row]
            broken[check] = max(float(top[row]), broken.get(check, 0.0))
        filled = np.nan_to_num(excess, nan=-np.inf)
        nearest = (filled * evaluator.weight[:, None])[evaluator.soft].max(axis=0, initial=-np.inf)
        columns = np.unique([0, nearest.argmax(), *filled[rows].argmax(axis=1), unsolved.argmax()])
        loadings = abs(readings.phasors[evaluator.kind[evaluator.plain :] != "unbalance"])

        def extremes(part: slice) -> tuple[float, ...]:
            pairs = ((np.min, readings.volts), (np.max, readings.volts), (np.max, loadings))
            return tuple(float(f(v[:, part])) if v.size else math.nan for f, v in pairs)

        hardest = at[columns]
        return StepReading(extremes(slice(1)), extremes(slice(None)), broken, hardest), excess

    def _beyond_start(self, state: PassingState, reading: StepReading) -> dict[Check, float]:
        """The broken limits that the start does not break, or breaks by less."""
        left = {c: excess for c, excess in reading.broken.items() if not self._may_sag(state, c)}

        def worse(before: dict[Check, float]) -> dict[Check, float]:
            return {
                check: excess
                for check, excess in left.items()
                if check in (NO_SOLUTION, NO_GROUND) or excess > self._allowed(check, before)
            }

        for start in self.starts if left else ():
            before = self.reading(start).broken
            if NO_SOLUTION in before and state.closed <= start.closed:
                return {}  # shedding is the only way out of a collapse
            left = worse(before)
            if left and left.keys() <= before.keys() and reading.hardest:
                # The start's own search may have missed the loadings that are worst for these.
                left = worse(self._read(start, reading.hardest)[0].broken)
        return left

    def _may_sag(self, state: PassingState, check: Check) -> bool:
        of_bus = self.graph.sections.of_bus
        return check.kind == "vmin" and of_bus[check.element.removeprefix("bus ")] in state.leaving

    def _allowed(self, check: Check, before: dict[Check, float]) -> float:
        """The excess that is no worse than a start's, which broke the limits `before`."""
        limits, in_pu = self.case.study.limits, check.kind in IN_PU
        return before.get(check, -1) + (limits.tolerance_pu if in_pu else limits.tolerance_loading)
