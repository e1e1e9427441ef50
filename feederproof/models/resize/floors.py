"""A floor under the cost of each tree of a balanced feeder.

It adds the cost of switching, a Lagrangian bound on that of running through one poor day, and
that of the least capping.
"""

from dataclasses import dataclass, replace

import numpy as np

from feederproof.models.branchflow.forest import Forest, Prices, Trees
from feederproof.models.branchflow.rows import flow_reach, tangent_shares
from feederproof.models.resize.capping import least_capping
from feederproof.models.resize.market import Network, cleared
from feederproof.models.resize.offers import Offers
from feederproof.models.resize.running import TANGENTS
from feederproof.models.resize.setting import Setting

_ROUNDS = 3  # of setting prices and dispatch, for a fine floor
_ROUNDING = 1e-7


@dataclass(frozen=True)
class _Planes:
    """Under each tree's import, less what its voltages are worth: the `level` with no DER, and the
    `worth` of each DER's output. They touch it near `dispatch`."""

    level: np.ndarray
    worth: np.ndarray
    dispatch: np.ndarray


class Floors:
    """Each row of `opened` lists the links that a tree leaves open. The set must allow clipping."""

    def __init__(self, setting: Setting, forest: Forest) -> None:
        self._setting, self._forest, view = setting, forest, forest.view
        load = setting.forecast.load * setting.choices.live[view.block[view.load_bus]]
        self._load = forest.at(view.load_bus) @ (load * view.load_mva).T
        self._ders = forest.at(view.der_bus)
        reach = (flow_reach(setting.case, view, abs(each)) for each in load)
        by_period = [[*lines[forest.line], *[most] * len(view.sources)] for most, lines in reach]
        self._reach = np.array(by_period).T
        idle = np.zeros((len(view.der_bus), setting.periods), dtype=complex)
        clear = np.full(self._load.shape, np.inf)
        plate = Network(idle, self._load.real.sum(axis=0), idle + 1, clear, self._ders)
        self._poor = self._poor_day(setting.forecast.price_per_kwh * plate.worth.real)
        self._offers = cleared(setting, self._poor, plate)

    def reprice(self, opened: np.ndarray) -> None:
        """Take the day, and the prices of import and of stored energy, from one tree."""
        trees = Trees(self._forest, opened[None, :])
        for _ in range(2):
            network = self._linear(trees, self._offers)
            self._poor = self._poor_day(self._offers.price * network.worth.real)
            unlimited = replace(network, clearance=network.clearance + np.inf)
            self._offers = cleared(self._setting, self._poor, unlimited)

    def rough(self, opened: np.ndarray) -> np.ndarray:
        """Floors that leave out capping and the limits, in a quarter of the time."""
        return self._switching(opened) + self._running(Trees(self._forest, opened), self._offers, 1)

    def fine(self, opened: np.ndarray) -> np.ndarray:
        """Floors that leave out the cost of holding voltages up. Infinity rules a tree out."""
        trees = Trees(self._forest, opened)
        running = self._running(trees, self._offers, _ROUNDS)
        return self._switching(opened) + self._capping(trees) + running

    def own(self, opened: np.ndarray) -> float:
        """The floor of one tree at its own prices, which takes a linear program or two."""
        trees, offers, running = Trees(self._forest, opened[None, :]), self._offers, -np.inf
        for _ in range(2):
            offers = cleared(self._setting, self._poor, self._linear(trees, offers))
            running = max(running, self._running(trees, offers, 2 * _ROUNDS)[0])
            if not np.any(offers.support):
                break
        return float((self._switching(opened[None, :]) + self._capping(trees))[0] + running)

    def _switching(self, opened: np.ndarray) -> np.ndarray:
        choices, price = self._setting.choices, self._setting.case.study.resize.action_cost
        actions = choices.actions(choices.usable) - choices.action_step[opened].sum(axis=1)
        return np.where(actions > choices.max_actions, np.inf, price * actions)

    def _capping(self, trees: Trees) -> np.ndarray:
        cost = least_capping(self._setting, trees, self._load)
        cost[np.isfinite(cost)] *= self._setting.case.study.resize.cap_cost_per_kwh
        return cost

    def _running(self, trees: Trees, offers: Offers, rounds: int) -> np.ndarray:
        planes = self._planes(trees, offers, rounds)
        cost = planes.level @ offers.price + offers.least_cost(planes.worth)
        return cost - _ROUNDING * abs(cost)

    def _poor_day(self, price: np.ndarray) -> Offers:
        """The offers on the day that is dearest at these prices for each DER's MW."""
        outputs = self._setting.outputs
        at = outputs.entry >= 0
        worth = np.bincount(outputs.entry[at], (outputs.unit_kw * price.T)[at])
        day = outputs.capped.worst(-worth, outputs.cap_range[1])
        assert day is not None
        return Offers.of(self._setting, *np.minimum(day, outputs.cap_range))

    def _linear(self, trees: Trees, offers: Offers) -> Network:
        """One tree, about the offers' MW and the Mvar that suit them."""
        forest, ders = self._forest, self._ders
        dispatch = offers.dispatch.real + 1j * self._planes(trees, offers, _ROUNDS).dispatch[0].imag
        held = replace(offers, low=dispatch, high=dispatch, dispatch=dispatch, support=0.0)
        planes = self._planes(trees, held, _ROUNDS)
        needed = planes.level[0] - (planes.worth[0].conj() * dispatch).real.sum(axis=0)
        squared = trees.sagged(trees.flows(self._load + trees.shunt - ders @ dispatch))
        rise = trees.sums(2 * forest.z * trees.flows(ders))
        return Network(dispatch, needed, planes.worth[0], squared[0] - forest.band[0], rise[0])

    def _planes(self, trees: Trees, offers: Offers, rounds: int) -> _Planes:
        ders, demand = self._ders, self._load + trees.shunt
        fall = trees.sums(2 * self._forest.z.real * trees.flows(ders))
        dispatch = np.broadcast_to(offers.dispatch, (len(demand), *offers.dispatch.shape))
        prices: Prices | None = None
        for _ in range(rounds):
            prices = trees.marginal(trees.flows(demand - ders @ dispatch), offers.support, prices)
            better = offers.improved(dispatch, ders.T @ prices.power, ders.T @ fall)
            prices, dispatch = (
                Prices(prices.power - fall @ (better - dispatch), prices.drop),
                better,
            )
        assert prices
        level = trees.least_import(prices, self._reach, tangent_shares(TANGENTS))
        level += (prices.power.conj() * demand).real.sum(axis=1)
        return _Planes(level, ders.T @ prices.power, dispatch)
