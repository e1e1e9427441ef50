"""Propose timelines in the energy model, and settle them in AC, until no better one is left."""

import math
import time
from collections import Counter
from collections.abc import Callable, Hashable

from feederproof.models.engine import Options, SearchState
from feederproof.models.problems.partition.timeline.blame import derate, measure_losses, refusals
from feederproof.models.problems.partition.timeline.data import Layouts, TimelineData
from feederproof.models.problems.partition.timeline.lessons import (
    WHOLE,
    Lessons,
    RefusedArea,
    Scope,
)
from feederproof.models.problems.partition.timeline.master import Proposal, TimelineMaster
from feederproof.models.problems.partition.timeline.settle import SettledTimeline, Settler
from feederproof.models.problems.partition.timeline.step import HOPELESS
from feederproof.study.scenarios import Scenarios
from feederproof.study.solution import Request

_FEW_BLOCKS = 25  # up to which the whole model is searched at once, and takes each failed proposal
_SCOPES = (Scope(0, True), Scope(3, True), Scope(math.inf, True), WHOLE)  # with more, in turn
_PLAIN = Scope(0, False)  # the last resort with few
_SPARE_ROUNDS = 4  # of repair, that are kept for it
_ROUNDS, _DARK_ROUNDS = 60, 3  # in one scope; and of those past the time limit, while all is dark
_SHEDDINGS, _LATE_SHEDDINGS = 12, 2  # of one proposal, and of those once the time is up
_STARTS = 3  # first states with no safe order, after which their formers are no longer kept
_PATIENCE_S = 4.0  # before the first better timeline is tried; it grows by rounds
_LATE_S = 10.0  # for a solve once the time is up
_FIRST_S = 60.0  # likewise while there is no plan; it ends at the first that is not dark


class TimelineSearch:
    """It keeps its lessons and its timelines from one round of repair to the next.

    On a large feeder it begins with timelines that never change, and widens its scope from there.
    The checker judges each that it finds, and only a better one replaces one that has passed.

    `held` is the best timeline that holds in AC, and `last` the last one that was settled.
    `lossless_bound` is the bound of the model before AC measured anything. `unreached` has the
    periods in which some timeline had no safe switching order. With `is_bounded`, the last
    search ended with a bound on every timeline.
    """

    def __init__(self, data: TimelineData) -> None:
        self.data, self.lessons, self.settler = data, Lessons(data), Settler(data)
        self.held: SettledTimeline | None = None
        self.last: SettledTimeline | None = None
        self.lossless_bound: float | None = None
        self._led: Layouts | None = None  # the last that was held, and was not dark
        self._known: dict[Layouts, float] = {}  # the cost of each timeline that has held
        self._passed: dict[Layouts, SettledTimeline] = {}  # by the checker too
        self.unreached = set[int]()
        self._tries = Counter[Hashable]()
        self._bound, self._is_done, self.is_bounded = -math.inf, False, False
        self.is_large = len(data.graph.blocks) > _FEW_BLOCKS
        self._wider = list(_SCOPES) if self.is_large else [WHOLE]
        self.lessons.scope = self._wider.pop(0)
        self._runs, self._scope_began = 0, time.monotonic()

    def run(self, request: Request) -> SearchState[SettledTimeline]:
        """Search while there is time; and beyond it, until some timeline holds."""
        gap = self.data.case.study.solver.gap
        options = Options(gap=gap, time_left=request.clock.left, progress=request.progress)
        self._state = state = SearchState[SettledTimeline](options)
        self._request, self._runs = request, self._runs + 1
        self._fall_back()
        before, self.held = self.held, None
        for layouts, cost in sorted(self._known.items(), key=lambda item: item[1]):
            if layouts in self._passed:
                self._offer(cost, self._passed[layouts])
            elif not (state.found or self.lessons.rejects(layouts) or self._is_over):
                self._pursue(Proposal(layouts, cost))
        state.bound = self._bound
        # A timeline that only needed other settings leaves the last search as good as it was.
        if not (self._is_done and before and self.held and before.layouts == self.held.layouts):
            self._rounds()
            while self._wider and not self._serves:
                self._widen()
                self._rounds()
        self._bound, self._is_done = state.bound, True
        return state.finish()

    def confirm(self, layouts: Layouts, seconds: float) -> bool:
        """Keep the `held` timeline, which the checker has passed. The answer says whether the
        search goes on: it must have at least the `seconds` that it took to find this one."""
        if not self.held or self.held.layouts != layouts:
            return False  # the checker passed one that could not be settled
        is_new, self._passed[layouts] = layouts not in self._passed, self.held
        if not self._wider or seconds <= is_new * (time.monotonic() - self._scope_began):
            return False
        if is_new and self.lessons.scope.changes:
            self._is_done, self._scope_began = False, time.monotonic()  # it may have a better one
        else:
            self._widen()
        return True

    def add_hard(self, layouts: Layouts, failing: Scenarios) -> None:
        """Settle at these courses too. If a timeline that had passed fails there, so may all."""
        if layouts in self._passed:
            self._passed.clear()
        self.settler.add_hard(layouts, failing)

    def reject(self, layouts: Layouts) -> None:
        """Keep the search from this timeline."""
        live = self.data.live(layouts)
        self._passed.pop(layouts, None)
        choices = [
            (t, choice, choice in each.choices)
            for t, each in enumerate(layouts)
            for choice in self.data.choices
            if choice[0] != "stopped" or live[t, self.data.der_block[choice[1]]]
        ]
        self.lessons.rejected.append(frozenset(choices))

    def reject_step(self, layouts: Layouts, t: int) -> None:
        """Keep the search from what this timeline changes at the start of a period.

        Changes that have failed in another period too are kept from every period. A large feeder
        has too many that are nearly alike, so there the period is kept from any change; or for the
        first state, the period that ends it.
        """
        self.unreached.add(t)
        self._tries[_formers(layouts)] += not t
        self._passed.pop(layouts, None)
        changes = [k for k in self.data.calm if layouts[k].areas != layouts[k - 1].areas]
        if self.is_large and (t in changes or (changes and not t)):
            self.lessons.steady.add(t or changes[0])
            return
        now, before = layouts[t].choices, layouts[t - 1].choices
        changed = frozenset((choice, choice in now) for choice in now ^ before if t)
        if not changed:
            periods = range(max(t - 1, 0), t + 1)
            whole = ((k, c, c in layouts[k].choices) for k in periods for c in self.data.choices)
            self.lessons.rejected.append(
                frozenset(each for each in whole if each[1][0] != "stopped")
            )
            return
        self._tries[changed] += 1
        for k in range(1, len(layouts)) if self._tries[changed] > 1 else [t]:
            pairs = (((k, choice, made), (k - 1, choice, not made)) for choice, made in changed)
            self.lessons.rejected.append(frozenset(each for pair in pairs for each in pair))

    def _widen(self) -> None:
        self.lessons.scope, self._is_done = self._wider.pop(0), False
        self._scope_began = time.monotonic()

    def _fall_back(self) -> None:
        """Turn to timelines that never change, if changes fail as time or the rounds run out."""
        rounds = self.data.case.study.validation.repair_rounds
        is_last = self._left() <= 0 or self._runs > max(rounds - _SPARE_ROUNDS, rounds / 2)
        if is_last and self.unreached - {0} and not self._tries[_PLAIN] and not self._passed:
            self._tries[_PLAIN] += 1
            self._wider.insert(0, self.lessons.scope)
            self.lessons.scope, self._is_done = _PLAIN, False

    @property
    def _serves(self) -> bool:
        """Whether a timeline is held that has more on than the grid's own blocks."""
        data = self.data
        return bool(self.held and (data.live(self.held.layouts) > data.sourced).any())

    @property
    def _awaits_checker(self) -> bool:
        """Whether a narrow scope has given a timeline that is yet to pass. It goes first."""
        is_new = self.held and self.held.layouts not in self._passed
        return bool(self._wider and is_new and self._serves)

    @property
    def _is_over(self) -> bool:
        """Whether the time is up, with a timeline in hand that the checker has passed."""
        return bool(self._passed) and self._left() <= 0

    def _rounds(self) -> None:
        """On a tree, the formers of a timeline that holds are kept: another would void each cut."""
        state, lessons, late, is_new = self._state, self.lessons, 0, True
        for number in range(_ROUNDS):
            late += state.found and self._left() <= 0
            if late > (0 if self._serves else _DARK_ROUNDS) or self._awaits_checker:
                break
            master, measured = self._master(), lessons.has_measured
            if self.held and (cost := master.price(self.held.layouts)) is not None:
                state.objective = self._known[self.held.layouts] = cost
            else:
                master.start_dark()
            if lessons.scope.on_tree and self._led and self._tries[_formers(self._led)] < _STARTS:
                master.keep_formers(self._led)
            proposal = self._proposal(master, _PATIENCE_S * 1.5 ** min(number, 8))
            if not lessons.steers:
                state.bound = master.bound
                self.lossless_bound = self.lossless_bound if measured else master.bound
            is_new = bool(proposal and not (self.held and proposal.layouts == self.held.layouts))
            self._pursue(proposal if is_new else None)
            state.log()
            if not is_new:
                break
        # A timeline that was settled last has changed the losses, on which the bound rests.
        self.is_bounded = not (lessons.steers or is_new)

    def _offer(self, cost: float, settled: SettledTimeline) -> None:
        if self._state.offer(cost, "", best=settled):
            self.held = settled
            self._led = settled.layouts if self._serves else self._led

    def _master(self) -> TimelineMaster:
        return TimelineMaster(self.data, self.lessons, self._request.extend)

    def _cutoff(self) -> float:
        """The cost under which a timeline is worth having.

        Load that nothing could serve swells the objective, so the gap is also held to a share of
        the energy that is served.
        """
        state, data = self._state, self.data
        if self.held is None:
            return math.inf
        lit = data.live(self.held.layouts)[:, data.load_block]
        kwh = (data.timeline.load * lit).sum(axis=0) @ abs(data.load_kw) * data.horizon.step_h
        worth = kwh * data.case.study.partition.shed_cost_per_kwh
        return state.cutoff(state.options.gap * min(worth / max(state.objective, 1e-9), 1))

    def _left(self) -> float:
        return self._request.clock.left()

    def _proposal(self, master: TimelineMaster, patience_s: float) -> Proposal | None:
        """A timeline that would beat the incumbent by the gap."""
        state = self._state
        seconds = max(self._left(), min(patience_s, _LATE_S) if state.found else _FIRST_S)
        if (
            master.solve(seconds, 0.0, self._stopper(patience_s, master.dark_cost))
            >= self._cutoff()
        ):
            return None
        return master.polished(max(patience_s / 4, 1.0))

    def _stopper(self, patience_s: float, dark_cost: float) -> Callable[[float, float], bool]:
        state, began, cutoff = self._state, time.monotonic(), self._cutoff()

        def stop(bound: float, value: float) -> bool:
            waited = time.monotonic() - began
            is_late = self._left() <= 0 and value < min(cutoff, dark_cost - 1e-6)
            # An early solution that is far from its bound is seldom worth a power flow.
            is_ripe = waited > patience_s * (1 if value - bound < 0.1 * abs(value) else 10)
            is_close = value < math.inf and value - bound <= state.options.gap / 2 * abs(value)
            is_useful = is_close or (is_ripe and value < dark_cost - 1e-6)
            return bound >= cutoff or is_late or (value < cutoff and is_useful)

        return stop

    def _pursue(self, proposal: Proposal | None) -> None:
        """Settle a proposal. If it fails, and time is dear, shed from it until it holds."""
        late = 0
        for number in range(_SHEDDINGS):
            if proposal is None or self._holds(proposal, number + 3 * late):
                return
            late += self._left() <= 0
            # A little more time is well spent on a timeline that is far better than the incumbent.
            is_worth = self._state.objective > 1.3 * proposal.objective and late <= _LATE_SHEDDINGS
            if self._state.found and not (is_worth if late else self.is_large):
                return
            master = self._master()
            master.keep_within(proposal.layouts)
            master.start_dark()
            proposal = self._proposal(master, _PATIENCE_S / 2)

    def _holds(self, proposal: Proposal, sheddings: int) -> bool:
        """Settle a proposal, learn from it, and keep it if it holds."""
        data, lessons, layouts = self.data, self.lessons, proposal.layouts
        if ungrounded := list(data.ungrounded(layouts)):
            why = "line-to-neutral load has no ground source"
            lessons.refused += [RefusedArea(t, a, layouts[t].stopped, why) for t, a in ungrounded]
            return False
        self._request.progress(f"settling a timeline that costs {proposal.objective:,.6g} in AC")
        self.last = settled = self.settler.settle(layouts, self._request.clock.left)
        if self.is_large and 0 < max((c.worst for c in settled.cells), default=0) < HOPELESS:
            # Settling it further takes less time than finding another.
            self.last = settled = self.settler.settle(layouts, self._request.clock.left)
        measure_losses(data, settled, lessons)
        if settled.holds:
            self._known[layouts] = proposal.objective
            self._offer(proposal.objective, settled)
            return True
        if layouts not in self._passed:
            self._known.pop(layouts, None)
        self._tries[layouts] += 1
        share = 1.3 * 1.4**sheddings if self.is_large else 0.7 * 1.4 ** max(sheddings - 2, 0)
        lessons.refused += (refused := list(refusals(settled, share)))
        if self.is_large:
            derate(settled, refused, lessons)
        # The measured losses may rule out a timeline that runs out of energy; if not, withhold it.
        if not refused and (self._tries[layouts] > 1 or sheddings > 1):
            lessons.withheld += [1.1 * budget.missing_kwh for budget in settled.budgets]
            if self._tries[layouts] > 3 or not any(b.missing_kwh for b in settled.budgets):
                self.reject(layouts)
        return False


def _formers(layouts: Layouts) -> tuple[int, ...]:
    """Those of the first period."""
    return tuple(area.former for area in layouts[0].areas)
