"""What a plan does to the limits that are only reported."""

from collections.abc import Hashable, Iterator
from weakref import WeakKeyDictionary

import numpy as np

from feederproof.network import Network, Note
from feederproof.network.currents import limited_currents
from feederproof.powerflow.ac import AcPowerFlow
from feederproof.powerflow.circuit import Circuit
from feederproof.powerflow.monitored import monitored_loadings, monitored_voltages, only_fed
from feederproof.study.case import Case
from feederproof.study.limits import VOLTAGE_WEIGHT, Check
from feederproof.study.ratings import voltage_band
from feederproof.study.solution import Table
from feederproof.validation.evaluator import TOLERANCE, LimitEvaluator
from feederproof.validation.points import Points

COLUMNS = ("limit", "element", "phase", "stated", "today", "plan", "change")
_WEIGHT = {"vmin": VOLTAGE_WEIGHT, "vmax": VOLTAGE_WEIGHT, "loading": 1}
_SIGN = {"vmin": -1, "vmax": 1, "loading": 1}


def reports_limits(case: Case) -> bool:
    """Whether some limit of the case does not bind."""
    network, ratings = case.network, case.study.limits.ratings
    return any(not bus.binds for bus in network.buses.values()) or any(
        not each.binds for branch in network.branches for each in limited_currents(branch, ratings)
    )


def reported_tables(evaluator: LimitEvaluator, point: Points) -> dict[str, Table]:
    """`reported`, if some limit of the case does not bind."""
    return {"reported": reported_table(evaluator, point)} if reports_limits(evaluator.case) else {}


def reported_table(evaluator: LimitEvaluator, point: Points) -> Table:
    """The reported limits that are broken at one loading, today or with the plan; worst first.

    `change` is "new", "worse", "same", "better", "cleared", or "dark" if the plan sheds the place.
    """
    case, limits = evaluator.case, evaluator.case.study.limits
    flow = evaluator.ac.solve(point.load, point.der_kva, point.angle)
    planned = _Readings(case, evaluator.circuit, flow.voltage[:, 0])
    before, rows = _today(case, point.load), list[tuple]()
    for check in dict.fromkeys([*before.broken, *planned.broken]):
        stated, slack = 1.0, limits.tolerance_loading
        if check.kind != "loading":
            band = voltage_band(case.network.buses[check.element.removeprefix("bus ")], limits)
            stated, slack = band[check.kind == "vmax"], limits.tolerance_pu
        values = before[check], planned[check]
        was, now = (_SIGN[check.kind] * (value - stated) for value in values)
        if was > TOLERANCE or now > TOLERANCE:
            figures = (None if np.isnan(value) else round(value, 6) for value in values)
            change = _change(was, now, slack) if np.isfinite(values[1]) else "dark"
            rank = -np.nan_to_num(now, nan=-np.inf) * _WEIGHT[check.kind]
            rows.append((rank, *check, stated, *figures, change))
    rows.sort(key=lambda row: row[0])
    return {name: [row[k] for row in rows] for k, name in enumerate(COLUMNS, 1)}


def reported_notes(table: Table) -> Iterator[Note]:
    """A summary of `reported_table`, with the places that the plan harms, the most first."""
    rows = [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]
    today = sum(row["change"] != "new" for row in rows)
    new, worse, same, better = (
        sum(row["change"] == change for row in rows)
        for change in ("new", "worse", "same", "better")
    )
    text = "Of the limits that are only reported, "
    if not rows:
        yield Note("default", text + "none is broken at the expected load")
        return
    text += f"{today:,} are broken today at the expected load, and {new + worse + same + better:,} "
    text += f"with the plan: {new:,} new, {worse:,} worse. See reported.csv"
    harmed = (
        f"{Check(row['limit'], row['element'], row['phase'])}: "
        + (f"{row['today']:.3f} to " if row["today"] is not None else "")
        + f"{row['plan']:.3f}"
        for row in sorted((r for r in rows if r["change"] in ("new", "worse")), key=_harm)[::-1]
    )
    yield Note("warning" if new + worse else "relaxed", text, tuple(harmed))


def _harm(row: dict) -> float:
    before = row["stated"] if row["today"] is None else row["today"]
    return abs(row["plan"] - before) * _WEIGHT[row["limit"]]


class _Readings:
    """The quantities whose limits are only reported, and the limits that they may break."""

    def __init__(self, case: Case, circuit: Circuit, voltage: np.ndarray) -> None:
        limits, buses = case.study.limits, case.network.buses
        volts = only_fed(monitored_voltages(circuit, binding=False), circuit)
        currents = monitored_loadings(circuit, circuit.branches, limits.ratings, binding=False)
        pu, shares = (abs(each.matrix @ voltage) for each in (volts, currents))
        rising = np.argsort(shares).tolist()  # a line has two ends, and the higher counts
        self._pu = dict(zip(volts.names, pu.tolist(), strict=True))
        self._share = {
            currents.names[k]: share
            for k, share in zip(rising, shares[rising].tolist(), strict=True)
        }
        own = [bus for bus in buses.values() if bus.vmin_pu is not None or bus.vmax_pu is not None]
        bands = [(limits.vmin_pu, limits.vmax_pu), *(voltage_band(bus, limits) for bus in own)]
        low, high = max(band[0] for band in bands), min(band[1] for band in bands)
        self.broken = [
            Check(kind, *monitored.names[k])
            for kind, monitored, beyond in (
                ("vmin", volts, pu < low),
                ("vmax", volts, pu > high),
                ("loading", currents, shares > 1),
            )
            for k in np.flatnonzero(beyond).tolist()
        ]

    def __getitem__(self, check: Check) -> float:
        values = self._share if check.kind == "loading" else self._pu
        return values.get((check.element, check.detail), np.nan)


_todays: WeakKeyDictionary[Network, tuple[Hashable, _Readings]] = WeakKeyDictionary()


def _today(case: Case, load: np.ndarray) -> _Readings:
    """The last answer is kept, as every fault of a sweep asks for the same."""
    key = load.tobytes(), case.study.limits.model_dump_json(), tuple(case.present_kva.items())
    if case.today not in _todays or _todays[case.today][0] != key:
        circuit = Circuit(case.before_additions().network)
        voltage = AcPowerFlow(circuit).solve(load).voltage[:, 0] if circuit.sources else np.zeros(0)
        _todays[case.today] = key, _Readings(case, circuit, voltage)
    return _todays[case.today][1]


def _change(was: float, now: float, slack: float) -> str:
    if not was > TOLERANCE:
        return "new"
    if now <= TOLERANCE:
        return "cleared"
    return "worse" if now > was + slack else "better" if now < was - slack else "same"
