"""One step toward a dispatch that holds in AC in every period: an LP on the power flow's slopes.

    min   violation >> missing energy >> a little safety >> generation cost >> moves >> room
    s.t.  weight * (reading + slope @ step - limit) <= violation - safety - room

for each limit at each point of each cell, with the rows that carry energy from period to period.
Each aim has a far lower price than the one before. A limit enters once a step would near it.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from feederproof.models.engine.highs import Program
from feederproof.models.problems.partition.timeline.cell import KW_ROW, PeriodCell
from feederproof.models.problems.partition.timeline.data import TimelineData
from feederproof.models.problems.partition.timeline.energy import (
    FULL_MARGIN,
    cells_of,
    relief_shares,
)
from feederproof.models.search.flows import Settings

_FIRM, _SAFETY, _ROOM = 1e-5, 3e-3, 6e-2  # weighted margins: needed, worth fuel, kept where free
_PRICE = {
    "violation": 1e6, "energy": 2e4, "safety": 300.0, "generation": 10.0, "store": 1.0,
    "kvar": 40.0, "room": 3.0, "step": 0.02,
}  # fmt: skip
_MOVE_PRICE = {  # for one pu or one step: as the outage begins; with some switching; and with none
    "voltage": {"first": 1.0, "later": 200.0, "steady": 2e5},
    "tap": {"first": 0.02, "later": 1.0, "steady": 1e3},
}
_PROOF_GAP = 1e-3  # of a former's kVA
_REACH_PU, _REACH_TAPS = 0.04, 8  # in a step of reach 1
_SIDES = 24  # of the polygon inside a DER's kVA circle
_ROWS, _PASSES = 24, 8  # limits that enter a cell at a time, and how often
HOPELESS = 2e-3  # weighted excess that the best step still leaves
_ROUNDINGS = (0.2, 0.35, 0.5)  # how far from whole the taps are that each turn rounds
_INTEGER_S, _MOST_INTEGERS = 5.0, 100  # for branching on taps and capacitors
Linear = tuple[np.ndarray, np.ndarray, float]  # columns, their factors, and a constant


@dataclass(frozen=True, eq=False)
class _Part:
    """A cell's columns: changes of the `outputs` by control and corner, and of the `shared` voltage
    and steps. Only the `watched` limits have `slopes`. `entered` marks those that have a row, by
    point, and `rows` has each row's limit and point."""

    cell: PeriodCell
    slopes: np.ndarray
    outputs: np.ndarray
    shared: np.ndarray
    violation: int
    watched: np.ndarray
    entered: np.ndarray
    rows: dict[int, tuple[int, int]] = field(default_factory=dict)

    def weights(self) -> np.ndarray:
        return np.tile(self.cell.weights[self.cell.followers], (2, 1, 1))

    def reading(self, row: int, point: int, along: complex = 1.0) -> Linear:
        slope, count = (along * self.slopes[row]).real, len(self.outputs)
        factors = np.append(slope[:count, None] * self.weights()[:, point], slope[count:])
        now = (along * self.cell.phasors[self.watched[row], point]).real
        return np.append(self.outputs, self.shared), factors, float(now)

    def kw(self, k: int, point: int) -> Linear:
        """A DER's kW at a point; at a corner, unless it is the former."""
        cell, kva = self.cell, self.cell.data.ders[k].kva
        if k == cell.former:
            columns, factors, now = self.reading(KW_ROW, point)
            return columns, factors * kva, now * kva
        columns = self.outputs[: len(cell.followers)][cell.followers == k, point]
        return columns, np.full(len(columns), kva), float(cell.kva[k, point].real)

    def after(self, x: np.ndarray) -> np.ndarray:
        moves = np.einsum("jpc,jc->jp", self.weights(), x[self.outputs])
        shared = self.slopes[:, len(moves) :] @ x[self.shared]
        moved = self.slopes[:, : len(moves)] @ moves + shared[:, None]
        return self.cell.phasors[self.watched] + moved


class DispatchStep:
    """`reach` bounds each change, as a share of a DER's kVA. With `frozen`, only outputs move."""

    def __init__(
        self, data: TimelineData, cells: Sequence[PeriodCell], reach: float, frozen: bool
    ) -> None:
        self._data, self._program = data, Program(mip_rel_gap=0.05)
        self._columns: list[np.ndarray] = []  # lower, upper and cost of those not yet added
        self._rows: list[tuple[Linear, float]] = []
        self._width, self._cost = 0, dict[int, float]()
        self._size = max((der.kva for der in data.ders), default=1.0)
        self._parts = {cell: self._add_cell(cell, reach, frozen) for cell in cells}
        self._add_moves()
        for k in range(len(data.ders)):
            self._add_energy(k, cells_of(cells, k))

    def solve(self) -> tuple[list[Settings], float] | None:
        """Each cell's next settings, and the greatest violation that they should leave.

        Each cell is also told which limits hold it back.
        """
        x = self._entering(None)
        steps = np.concatenate([part.shared[1:] for part in self._parts.values()])
        if x is not None and abs(x[steps] - x[steps].round()).max(initial=0) > 1e-6:
            x = self._whole_steps(x, steps)
        if x is None:
            return None
        parts, duals = self._parts.values(), -self._program.duals / _PRICE["violation"]
        for part in parts:
            binding = part.cell.binding = defaultdict(float)
            for row in (row for row in part.rows if row < len(duals) and duals[row] > 0.01):
                binding[part.rows[row]] += duals[row]
        return [_moved(part, x) for part in parts], max(x[part.violation] for part in parts)

    def _whole_steps(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray | None:
        """Round, the nearest first. Branch only where that alone breaks a limit."""
        program, violations = self._program, [part.violation for part in self._parts.values()]
        low, high = np.floor(x[steps] + 1e-6), np.ceil(x[steps] - 1e-6)
        rounded: np.ndarray | None = x
        for near in _ROUNDINGS:
            if rounded is None:
                return None
            at = steps[abs(rounded[steps] - rounded[steps].round()) <= near]
            program.set_bounds(at, rounded[at].round(), rounded[at].round())
            rounded = self._entering(rounded)
        if rounded is None or rounded[violations].sum() <= 1.2 * x[violations].sum() + 1e-6:
            return rounded
        if (high > low).sum() > _MOST_INTEGERS or x[violations].max() > HOPELESS:
            return rounded
        program.set_bounds(steps, low, high)
        program.set_integer(steps, np.ones(len(steps), dtype=bool))
        program.suggest(np.arange(len(rounded)), rounded)
        program.solve(_INTEGER_S)
        chosen = (program.values if program.has_solution else rounded)[steps].round()
        program.set_integer(steps, np.zeros(len(steps), dtype=bool))
        program.set_bounds(steps, chosen, chosen)
        return self._entering(rounded)

    def _entering(self, x: np.ndarray | None) -> np.ndarray | None:
        for number in range(_PASSES if x is None else _PASSES // 2):
            added = [self._add_limits(part, x, strict=number > 2) for part in self._parts.values()]
            if number and not any(added):
                break
            self._flush()
            if self._program.solve() != "optimal":
                return None
            x = self._program.values
        return x

    def _add_limits(self, part: _Part, x: np.ndarray | None, strict: bool) -> bool:
        cell, flow = part.cell, part.cell.flow
        after = cell.phasors[part.watched] if x is None else part.after(x)
        left = 0.0 if x is None else x[part.violation]
        over = cell.excess_at(after, part.watched) - left
        # A current turns as it changes, so one that has entered may need another tangent.
        near = _SAFETY if strict or left > 1e-6 else _SAFETY + _ROOM
        over = np.where(part.entered, np.where(over > 1e-5, over, -1), over + near)
        new: list[tuple[int, int]] = []
        for point in np.flatnonzero(over.max(axis=0, initial=0) > 0).tolist():
            rows = np.argpartition(-over[:, point], min(2, len(over) - 1))[:3]
            new += [(row, point) for row in rows.tolist() if over[row, point] > 0]
        for row, point in sorted(new, key=lambda at: -over[at])[:_ROWS]:
            limit_row = int(part.watched[row])
            along = 1.0 if limit_row >= flow.signed else np.exp(-1j * np.angle(after[row, point]))
            columns, factors, now = part.reading(row, point, along)
            size, (low, high) = (along * after[row, point]).real, cell.bounds(limit_row)
            is_over = size - high[point] > low[point] - size
            weight, limit = (
                flow.weight[limit_row] * (1 if is_over else -1),
                (high if is_over else low)[point],
            )
            part.entered[row, point] = True
            if abs(factors).max(initial=0) < 1e-7 and weight * (now - limit) < 0:
                continue  # nothing moves it, and it holds
            slacks = [self._new(0, _SAFETY, _PRICE["safety"]), self._new(0, _ROOM, _PRICE["room"])]
            columns = np.concatenate([columns, [part.violation], *slacks])
            linear = columns, np.append(weight * factors, [-1, -1, -1]), weight * (now - limit)
            part.rows[self._program.rows + len(self._rows)] = limit_row, point
            self._rows.append((linear, -_FIRM - _SAFETY - _ROOM))
        return bool(new)

    def _add_cell(self, cell: PeriodCell, reach: float, frozen: bool) -> _Part:
        network, at, rating = cell.flow.network, cell.flow.adjustable, cell.rating[:, None]
        corners = cell.settings.der_kva[cell.followers] / rating
        now = np.vstack([corners.real, corners.imag])
        ends = np.hstack(
            [each[:, cell.followers] for each in (cell.rule.kw_range, cell.kvar_range)]
        )
        low, high = np.clip(ends / np.tile(rating, (2, 1)), -1, 1) - now
        least, most = np.clip(-reach, low, high), np.clip(reach, low, high)
        outputs = self._new(least, most).reshape(now.shape)
        for column in outputs.ravel().tolist():
            self._add_distance(
                (np.array([column]), np.ones(1), 0.0), _PRICE["step"] / min(reach, 1)
            )
        self._add_circles(outputs, now, np.array([least, most]))
        span = _REACH_PU * reach * (cell.former is not None and not frozen)
        steps = np.maximum(cell.settings.steps[at], network.step_range[at, 0])
        taps = math.floor(_REACH_TAPS * reach + 0.8) * (not frozen)
        moves = np.clip(network.step_range[at] - steps[:, None], -taps, taps)
        shared = np.append(self._new(-span, span), self._new(*moves.T))
        (violation,) = self._new(0, math.inf, _PRICE["violation"])
        slopes = cell.slopes()
        watched = cell.watched(slopes)
        entered = np.zeros((len(watched), len(cell.load)), dtype=bool)
        part = _Part(cell, slopes[watched], outputs, shared, violation, watched, entered)
        self._price_outputs(part)
        self._price_kvar(part)
        return part

    def _add_circles(self, outputs: np.ndarray, now: np.ndarray, moves: np.ndarray) -> None:
        angles = (np.arange(_SIDES) + 0.5) * 2 * np.pi / _SIDES
        normals, count = np.column_stack([np.cos(angles), np.sin(angles)]), len(outputs) // 2
        for j, corner in np.ndindex(count, 4):
            pair, centre = outputs[[j, count + j], corner], now[[j, count + j], corner]
            # Most sides are out of the step's reach.
            ends = centre + moves[:, [j, count + j], corner]
            furthest = np.maximum(normals * ends[0], normals * ends[1]).sum(axis=1)
            for normal in normals[furthest > math.cos(math.pi / _SIDES)]:
                self._rows.append(((pair, normal, normal @ centre), math.cos(math.pi / _SIDES)))

    def _price_outputs(self, part: _Part) -> None:
        """Sun first, then stores, then generators by their cost. A follower's kW saves the former
        just one; and on the grid, a store rests unless it is needed."""
        data, cell = self._data, part.cell
        dearest = max([der.cost_per_kwh for der in data.ders] + [1e-9])

        def price(k: int | None) -> float:
            if k is None:
                return 0.5 * _PRICE["store"]
            if data.timeline.renewable[k]:
                return 0.0
            cost = _PRICE["generation"] * data.ders[k].cost_per_kwh / dearest
            return _PRICE["store"] if k in data.stores else 2 * _PRICE["store"] + cost

        for k, columns in zip(cell.followers.tolist(), part.outputs, strict=False):
            each = (price(k) - price(cell.former)) * max(data.ders[k].kva / self._size, 0.1) / 4
            if cell.former is None and k in data.stores:
                for corner in range(4):
                    self._add_distance(part.kw(k, corner), each / data.ders[k].kva)
            else:
                self._cost |= dict.fromkeys(columns.tolist(), each)
            for dull, sunny in ((0, 1), (2, 3)) if data.timeline.renewable[k] else ():
                self._rows.append((_sum((1, part.kw(k, dull)), (-1, part.kw(k, sunny))), 0.0))

    def _price_kvar(self, part: _Part) -> None:
        """A price on the kvar that one of an island's DERs takes in and another must give, or the
        reverse. Else they would circulate it, to lower the loads' voltage for a few kWh."""
        cell, count = part.cell, len(part.cell.followers)
        if cell.former is None or not count:
            return
        ders, price = [*cell.followers, cell.former], _PRICE["kvar"] / self._size / 4
        for corner in range(4):
            way = 1 if cell.kva[ders, corner].imag.sum() >= 0 else -1
            shares = cell.kva[cell.followers, corner].imag / cell.rating
            pairs = zip(part.outputs[count:, [corner]], shares.tolist(), strict=True)
            kvars = [(column, np.ones(1), share) for column, share in pairs]
            for k, kvar in zip(ders, [*kvars, part.reading(KW_ROW + 1, corner)], strict=True):
                against = _single(self._new(0, math.inf, price * self._data.ders[k].kva))
                self._rows.append((_sum((-way, kvar), (-1, against)), 0.0))

    def _add_moves(self) -> None:
        """A price on each change of a voltage, tap or capacitor since the period before.

        While an area stays as it is, they move only for a limit, and not to save energy.
        """
        last: dict[tuple[str, int], Linear] = {}
        fed = {(cell.period, cell.flow.area) for cell in self._parts}
        for cell, part in self._parts.items():
            network, now = cell.flow.network, cell.settings
            lowest = network.step_range[:, 0]
            steps, today = (
                np.maximum(each, lowest).tolist() for each in (now.steps, network.today)
            )
            settings = [(("voltage", cell.flow.area.former), now.voltage, 1.0)]
            settings += [(("tap", k), steps[k], today[k]) for k in cell.flow.adjustable.tolist()]
            for (key, value, first), column in zip(settings, part.shared.tolist(), strict=True):
                setting = np.array([column]), np.ones(1), float(value)
                before = last.get(key, (np.zeros(0, dtype=int), np.zeros(0), float(first)))
                stays = (cell.period - 1, cell.flow.area) in fed
                when = "steady" if stays else "later" if key in last else "first"
                price = _MOVE_PRICE[key[0]][when]
                self._add_distance(_sum((1, setting), (-1, before)), price)
                last[key] = setting

    def _add_energy(self, k: int, cells: dict[int, PeriodCell]) -> None:
        """Windows within the DER's ramp, its fuel and its stored energy, in hours at its kVA."""
        data, der, step_h = self._data, self._data.ders[k], self._data.horizon.step_h
        fuel, scale = data.timeline.fuel_kwh[k], 1 / der.kva
        if not (k in data.stores or fuel < math.inf or (der.ramp < math.inf and der.dispatchable)):
            return
        tops = {t: _single(self._new(-math.inf, math.inf)) for t in cells}
        for t, cell in cells.items():
            part, pad = self._parts[cell], cell.pad_kw(k)
            for point in range(len(pad) if k == cell.former else 4):
                kw = part.kw(k, point)
                self._rows.append(
                    (_sum((scale, kw), (-1, tops[t])), -scale * (pad[point] + pad[0]))
                )
                if der.ramp < math.inf:
                    swing = _sum(
                        (1, tops[t]), (-scale, kw), (-1, _single(np.array([part.violation])))
                    )
                    self._rows.append((swing, scale * (2 * der.ramp * der.rated_kw - pad[0])))
        price = _PRICE["energy"] * max(der.kva / self._size, 0.1)
        missing = _single(self._new(0, math.inf, price))
        if fuel < math.inf and tops:
            burnt = _sum(*((step_h, top) for top in tops.values()), (-1, missing))
            self._add_with_safety(burnt, fuel * scale, [c.former == k for c in cells.values()])
        if k in data.stores:
            self._add_store(k, cells, tops, missing, _single(self._new(0, math.inf, price)))

    def _add_store(
        self,
        k: int,
        cells: dict[int, PeriodCell],
        tops: dict[int, Linear],
        missing: Linear,
        spilt: Linear,
    ) -> None:
        """The least that it can hold follows the tops of its windows. The most follows what it must
        take in once everything else is turned down."""
        der, step_h = self._data.ders[k], self._data.horizon.step_h
        scale, rates = 1 / der.kva, (der.charge_efficiency, 1 / der.discharge_efficiency)
        least = most = (np.zeros(0, dtype=int), np.zeros(0), der.stored_kwh * scale)
        for t, cell in cells.items():
            part, (low, high) = (
                self._parts[cell],
                map(_single, self._new([-math.inf] * 2, math.inf)[:, None]),
            )
            for rate in rates:
                self._rows.append((_sum((1, low), (-1, least), (step_h * rate, tops[t])), 0.0))
            reserve = min(der.reserve_kwh, der.stored_kwh) * scale
            forms = [each.former == k for period, each in cells.items() if period <= t]
            self._add_with_safety(_sum((-1, low), (-1, missing)), -reserve, forms)
            self._rows.append(
                (_sum((1, low), (-1, high)), -2 * FULL_MARGIN * step_h * (k == cell.former))
            )
            self._rows.append((_sum((1, high), (-1, spilt)), der.capacity_kwh * scale))
            share, floors = relief_shares(cell, k)
            for corner in range(4) if math.isfinite(share) else ():
                others = [(share, part.kw(j, corner)) for j in floors]
                relief = _sum((1, part.kw(k, corner)), *others)
                relief = relief[0], relief[1], relief[2] - share * sum(floors.values())
                rate = rates[int(relief[2] > 0)]
                self._rows.append(
                    (_sum((1, most), (-1, high), (-step_h * rate * scale, relief)), 0.0)
                )
            most_out = cell.rule.kw_range[1, k, 0] * scale * step_h * rates[1]
            self._rows.append((_sum((1, most), (-1, high)), most_out))
            least, most = low, high

    def _add_with_safety(self, energy: Linear, most: float, forms: list[bool]) -> None:
        """A limit on energy, with a little to spare for each period in which the DER `forms`: the
        proof in AC bounds a former's kW only so closely."""
        if spare := _PROOF_GAP * sum(forms) * self._data.horizon.step_h:
            energy = _sum((1, energy), (-1, _single(self._new(0, spare, _PRICE["safety"]))))
        self._rows.append((energy, most - spare))

    def _add_distance(self, linear: Linear, price: float) -> None:
        size = _single(self._new(0, math.inf, price))
        self._rows += [(_sum((sign, linear), (-1, size)), 0.0) for sign in (1, -1)]

    def _new(self, lower: ArrayLike, upper: ArrayLike, cost: float = 0.0) -> np.ndarray:
        added = np.array([np.ravel(each) for each in np.broadcast_arrays(lower, upper, cost)])
        self._columns.append(added)
        self._width += added.shape[1]
        return np.arange(self._width - added.shape[1], self._width)

    def _flush(self) -> None:
        if self._columns:
            self._program.add_columns(*np.hstack(self._columns))
        if self._cost:
            self._program.set_costs(list(self._cost), list(self._cost.values()))
        if self._rows:
            columns, factors, constants = zip(*(linear for linear, _ in self._rows), strict=True)
            starts = np.cumsum([0, *map(len, columns)])
            parts = np.concatenate(factors), np.concatenate(columns), starts
            upper = np.array([most for _, most in self._rows]) - constants
            self._program.add_rows(
                sparse.csr_array(parts, (len(upper), self._width)), -np.inf, upper
            )
        self._columns, self._rows, self._cost = [], [], {}


def _single(column: np.ndarray) -> Linear:
    return column, np.ones(1), 0.0


def _sum(*terms: tuple[float, Linear]) -> Linear:
    columns = np.concatenate([linear[0] for _, linear in terms])
    factors = np.concatenate([factor * linear[1] for factor, linear in terms])
    return columns, factors, sum(factor * linear[2] for factor, linear in terms)


def _moved(part: _Part, x: np.ndarray) -> Settings:
    cell, now = part.cell, part.cell.settings
    count, at = len(cell.followers), cell.flow.adjustable
    der_kva, steps, moves = now.der_kva.copy(), now.steps.copy(), x[part.outputs]
    kva = der_kva[cell.followers] + (moves[:count] + 1j * moves[count:]) * cell.rating[:, None]
    der_kva[cell.followers] = (
        np.clip(kva.real, *cell.rule.kw_range[:, cell.followers]) + 1j * kva.imag
    )
    taken = x[part.shared[1:]].round().astype(int)
    start = np.maximum(steps[at], cell.flow.network.step_range[at, 0])
    steps[at] = np.where(taken, start + taken, steps[at])
    return Settings(round(now.voltage + float(x[part.shared[0]]), 6), steps, der_kva)
