"""Settle one fed area: find settings with which it holds, or the limit that stops it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from feederproof.models.search.flows import AcNetwork, AreaFlow, Settings
from feederproof.models.search.layouts import FedArea
from feederproof.models.search.objective import Objective
from feederproof.models.search.tuning import Tuner, TuningTrial
from feederproof.powerflow.circuit import BASE_KVA
from feederproof.study.corners import corner_directions
from feederproof.study.limits import Check
from feederproof.study.load_models import is_constant_power
from feederproof.study.plan.formers import Formers
from feederproof.study.plan.setpoints import present_kva

_COLLAPSE = 1e6  # the strain of an area with no solution, to which its kW are added
_DEARER = 0.01  # share by which generation may exceed its merit order before it is tuned


@dataclass(frozen=True)
class Breach:
    """A limit that the best settings still break: the `value` reached, in the limit's own unit.

    `excess` is weighted. `block` is where it lies, or -1. With `certain`, no settings could hold.
    """

    check: Check
    value: float = math.nan
    limit: float = math.nan
    excess: float = math.inf
    block: int = -1
    certain: bool = False


@dataclass(frozen=True, eq=False)
class Settled:
    """An area with its settings. `strain` sums the excess over all its limits."""

    settings: Settings
    cost: float = 0.0
    loss_kw: float = 0.0
    breach: Breach | None = None
    strain: float = 0.0


class Areas:
    """Remembers each area. `load` has a column for each scenario: nominal, heaviest, and others.
    `running` says which DERs run in each, and `is_pickup` which stand for the instant of a pickup.
    """

    def __init__(self, network: AcNetwork, objective: Objective) -> None:
        self.network, self._objective, case = network, objective, network.case
        kw = np.array([load.kw for load in case.network.loads])
        self._kw = kw * [load.name not in case.unsupplied for load in case.network.loads]
        steady = all(map(is_constant_power, case.network.loads))
        self._least_draw = (
            1.0 if steady else min(network.bounds[0].clip(0.6).min(initial=1), 1) ** 3
        )
        self._price = np.array([der.cost_per_kwh for der in case.network.ders])
        ders, is_pv = case.network.ders, np.array([d.kind == "pv" for d in case.network.ders], bool)
        present = np.array([present_kva(case, der) for der in ders], dtype=complex)
        wish = np.where(is_pv, np.inf, present.real)
        self._with_grid_kw = np.clip(np.where(self._price > 0, 0, wish), *network.kw_range.T)
        self._order_under = [
            np.lexsort((np.array([der is former for der in ders]), ~is_pv, self._price))
            for former in network.formers
        ]
        self._kvar = np.array(
            [min(max(0, d.min_kvar), d.max_kvar) if d.dispatchable else d.kvar for d in ders]
        ).reshape(-1, 1)
        # On the grid, a DER that keeps its kW keeps its kvar too, unless loss is the objective.
        room = np.sqrt(np.maximum(np.square([d.kva for d in ders]) - self._with_grid_kw**2, 0))
        ranges = np.reshape([(der.min_kvar, der.max_kvar) for der in ders], (-1, 2)).T
        kept = np.clip(np.clip(present.imag, *ranges), -room, room)
        keeps = np.isclose(self._with_grid_kw, present.real, atol=1) & (not objective.loss_per_kw)
        keeps &= np.array([der.dispatchable for der in ders], dtype=bool)
        self._with_grid_kvar = np.where(keeps[:, None], kept[:, None], self._kvar)
        self._swing = np.array(
            [der.ramp * der.rated_kw if der.ramp < math.inf else math.inf for der in ders]
        ).reshape(-1, 1)
        self._grounding = Formers(case)
        self._known: dict[FedArea, Settled] = {}
        self._last_good: dict[int, tuple[FedArea, Settings]] = {}
        self.load = case.uncertainty.nominal[:, None]
        self.running = np.ones((len(ders), 1), dtype=bool)
        self.is_pickup = np.zeros(1, dtype=bool)
        self.add_scenarios(case.uncertainty.worst(np.array([kw, -kw])))

    def add_scenarios(self, points: np.ndarray, running: np.ndarray | None = None) -> bool:
        """Judge at these rows of multipliers too, and say if any is new.

        With the DERs that are `running` then, they stand for the instant of a pickup.
        """
        count, is_pickup = self.load.shape[1], running is not None
        running = self.running[:, 0] if running is None else running
        for point in points:
            same = abs(self.load - point[:, None]).max(axis=0) <= 1e-9
            if not (same & (self.running == running[:, None]).all(axis=0)).any():
                self.load = np.column_stack([self.load, point])
                self.running = np.column_stack([self.running, running])
                self.is_pickup = np.append(self.is_pickup, is_pickup)
        blocks = len(self.network.case.graph.blocks)
        demand = [np.bincount(self.network.load_block, self._kw * m, blocks) for m in self.load.T]
        self._demand = np.transpose(demand)
        self._heaviest = int((self._demand.sum(axis=0) * ~self.is_pickup).argmax())
        if self.load.shape[1] > count:
            self._known = {area: each for area, each in self._known.items() if each.breach}
        return self.load.shape[1] > count

    @property
    def is_priced(self) -> bool:
        """Whether generation, or keeping a block live, costs anything."""
        return bool(self._price.any() or self._objective.live.any())

    def least_cost(self, area: FedArea) -> float:
        """What its generation costs in merit order, with no network."""
        if not (self._objective.hours and self._price.any()):
            return 0.0
        return (
            float(self._price @ self._merit_order(area)[:, self._heaviest]) * self._objective.hours
        )

    def least_block_costs(self) -> np.ndarray:
        """What each live block costs at least: its DERs' minimum, and the cheapest power."""
        network, least_kw = self.network, self.network.kw_range[:, 0]
        price = 0.0 if network.grid_sources or not len(least_kw) else self._price.min()
        own = np.bincount(network.der_block, (self._price - price) * least_kw, len(self._demand))
        running = own + price * self._demand[:, self._heaviest]
        return self._objective.live + self._objective.hours * running

    def settle(self, area: FedArea, most_loss_kw: float = math.inf) -> Settled | None:
        """The area, tuned if need be. None if it fails untuned, and loses too much to matter."""
        if area in self._known:
            return self._known[area]
        start = self._start(area)
        if breach := self._hopeless(area):
            found = Settled(start, breach=breach, strain=self._collapse(area))
        else:
            flow = AreaFlow(self.network, area)
            is_held = bool(self.is_pickup.any())  # no DER could follow so quickly
            tuner = Tuner(flow, self.load, self.running, held=is_held, at_rest=self._at_rest(area))
            trial = tuner.attempt(start)
            if not trial.holds and tuner.has_controls:
                if 0.9 * trial.loss_kw > most_loss_kw:
                    return None
                trial = self._better_start(tuner, trial)
                # Another area's outputs may hold here and yet cost more than they need.
                if not trial.holds or self._generation_cost(flow, trial) > self.least_cost(area):
                    trial = tuner.tuned(trial)
            found = self._summary(flow, trial, tuner.has_controls)
            if not found.breach:
                self.suggest(area, trial.settings)
        self._known[area] = found
        return found

    def loss_kw(self, area: FedArea, settings: Settings) -> float:
        """The worst loss with these settings."""
        return Tuner(AreaFlow(self.network, area), self.load).attempt(settings).loss_kw

    def suggest(self, area: FedArea, settings: Settings) -> None:
        """Offer settings for areas under this one's source to start from, unless it is small."""
        known = self._last_good.get(area.former, (area, settings))[0]
        if 2 * len(area.blocks) >= len(known.blocks):
            self._last_good[area.former] = area, settings

    def polished(self, area: FedArea, start: Settings, frozen: bool) -> tuple[Settled, float]:
        """The best settings from these, with DER outputs held if that costs no more; and the centre
        of its former's output in kW. With `frozen`, the former's voltage and the steps stay."""
        flow, rest = AreaFlow(self.network, area), self._at_rest(area)
        load, running = self.load, self.running
        if rest:
            # What the corners would fail, the checker could mend only by moving DERs.
            for each in np.unique(running, axis=1).T:
                load = np.column_stack([load, self._corners])
                running = np.column_stack([running, *[each] * self._corners.shape[1]])
            rest = replace(rest, steps=start.steps if frozen else rest.steps).widened(load.shape[1])
        scenarios = load.shape[1]
        steady = replace(start, der_kva=start.der_kva[:, :1]).widened(scenarios)
        options = []
        for held in (True, False) if len(flow.followers) and scenarios > 1 else (False,):
            tuner = Tuner(flow, load, running, held=held, frozen=frozen, at_rest=rest)
            first = steady if held else start.widened(scenarios)
            if rest and tuner.resting.holds:
                return self._summary(flow, tuner.resting, True), 0.0
            trial = tuner.tuned(tuner.attempt(first), polish=True)
            trial = tuner.stepped_for_loss(trial) if self._objective.loss_per_kw else trial
            options.append((found := self._summary(flow, trial, True), trial))
            least = self.least_cost(area) * (1 + _DEARER)
            if not (found.breach or self._objective.loss_per_kw) and found.cost <= least:
                break
        (held_still, its_trial), (free, trial) = options[0], options[-1]
        if not held_still.breach and (free.breach or held_still.cost <= free.cost * (1 + _DEARER)):
            free, trial = held_still, its_trial
        if flow.former is None:
            return free, 0.0
        kw = np.nan_to_num(trial.readings.phasors[-2].real) * flow.former.kva
        swing = flow.former.ramp * flow.former.rated_kw
        return free, float(kw[0] if swing == math.inf else (kw.max() + kw.min()) / 2)

    @cached_property
    def _corners(self) -> np.ndarray:
        """Each phase against the others."""
        case = self.network.case
        directions = np.array([*corner_directions(case.today).values()])[2:]
        return case.uncertainty.worst(directions if case.uncertainty.zones else directions[:1]).T

    def _start(self, area: FedArea) -> Settings:
        """Today's taps and banks, and generation in merit order."""
        limits, kw = self.network.case.study.limits, self._merit_order(area)
        kw = np.clip(kw, kw[:, :1] - self._swing, kw[:, :1] + self._swing)
        voltage = min(max(1.0, limits.vmin_pu), limits.vmax_pu)
        kvar = self._with_grid_kvar if area.former < 0 else self._kvar
        return Settings(voltage, self.network.today, kw + 1j * kvar)

    def _at_rest(self, area: FedArea) -> Settings | None:
        """The settings that the grid's area leaves only for a limit, since each move is a step."""
        return self._start(area) if area.former < 0 and not self._objective.loss_per_kw else None

    def _better_start(self, tuner: Tuner, trial: TuningTrial) -> TuningTrial:
        """The settings that last held under this source, if they do better."""
        area, now = tuner.area.area, trial.settings
        known, last = self._last_good.get(area.former, (None, None))
        if known and last:
            columns = np.minimum(np.arange(self.load.shape[1]), last.der_kva.shape[1] - 1)
            der_kva = np.where(
                self._live_ders(known)[:, None], last.der_kva[:, columns], now.der_kva
            )
            is_same = last.voltage == now.voltage and (last.steps == now.steps).all()
            if is_same and not len(tuner.area.followers):
                return trial
            other = tuner.attempt(replace(last, der_kva=der_kva))
        elif trial.worst == math.inf and tuner.area.former:
            other = tuner.attempt(replace(now, voltage=self.network.case.study.limits.vmax_pu))
        else:
            return trial
        return other if other.worst < trial.worst else trial

    def _merit_order(self, area: FedArea) -> np.ndarray:
        """Each DER's kW by scenario: the cheapest first, and the former last among equals."""
        live, (low, high) = self._live_ders(area), self.network.kw_range.T
        if area.former < 0:
            return np.repeat((self._with_grid_kw * live)[:, None], self.load.shape[1], axis=1)
        order = self._order_under[area.former]
        room = ((high - low) * live)[order, None]
        wanted = self._demand[list(area.blocks)].sum(axis=0) - low @ live
        kw = np.repeat((low * live)[:, None], self.load.shape[1], axis=1)
        kw[order] += np.minimum(np.maximum(wanted - (room.cumsum(axis=0) - room), 0), room)
        return kw

    def _live_ders(self, area: FedArea) -> np.ndarray:
        live = np.zeros(len(self._demand), dtype=bool)
        live[list(area.blocks)] = True
        return live[self.network.der_block]

    def _hopeless(self, area: FedArea) -> Breach | None:
        """What rules an island out with no power flow: too little generation, or no ground."""
        if area.former < 0:
            return None
        network, blocks = self.network, list(area.blocks)
        former = network.formers[area.former]
        most = network.kw_range[self._live_ders(area), 1].sum()
        demand = self._demand[blocks].sum(axis=0).max()
        if demand * self._least_draw > most + 1e-6:
            own = former.kva
            limit = network.kw_range[network.case.network.ders.index(former), 1] / own
            short = (demand - most) / own
            return Breach(Check("kw_max", former.name), limit + short, limit, short, certain=True)
        if not self._grounding.may_form(former, area.blocks):
            return Breach(Check("ground", former.name), certain=True)
        return None

    def _collapse(self, area: FedArea) -> float:
        blocks, network = list(area.blocks), self.network
        spare = network.kw_range[self._live_ders(area), 1].sum()
        return _COLLAPSE + float(self._demand[blocks, self._heaviest].sum() - spare)

    def _summary(self, flow: AreaFlow, trial: TuningTrial, tunable: bool) -> Settled:
        area, settings = flow.area, trial.settings
        if trial.worst == math.inf:
            breach = Breach(Check("convergence", ""))
            return Settled(settings, breach=breach, strain=self._collapse(area))
        loss_kw = trial.loss_kw
        cost = self._generation_cost(flow, trial) + self._objective.loss_per_kw * loss_kw
        if trial.holds:
            return Settled(settings, cost, loss_kw)
        row, scenario = np.unravel_index(trial.excess.argmax(), trial.excess.shape)
        value = float(flow.sizes(trial.readings.phasors)[row, scenario])
        check, limit, block = flow.breach(int(row), value)
        breach = Breach(check, value, limit, trial.worst, block, certain=not tunable)
        strain = float(trial.excess.max(axis=1).clip(0).sum())
        return Settled(settings, cost, loss_kw, breach, strain)

    def _generation_cost(self, flow: AreaFlow, trial: TuningTrial) -> float:
        """At the heaviest load, and less the losses, as the linear model counts it."""
        least, at = self.least_cost(flow.area), self._heaviest
        if not (self._objective.hours and self._price[flow.ders].any()):
            return least
        ders, kw = self.network.case.network.ders, trial.settings.der_kva[:, at].real.copy()
        losses = 0.0
        if flow.former:
            kw[ders.index(flow.former)] = (
                trial.readings.flow.source_mva[:, at].real.sum() * BASE_KVA
            )
            losses = kw[flow.ders].sum() - self._demand[flow.live, at].sum()
        paid = flow.ders[(self._price[flow.ders] > 0) & (kw[flow.ders] > 0)]
        cost = self._price[flow.ders] @ kw[flow.ders] - losses * self._price[paid].max(initial=0)
        cost *= self._objective.hours
        return float(cost) if cost > least * (1 + _DEARER) + 1e-3 else least
