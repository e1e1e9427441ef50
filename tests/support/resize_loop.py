"""A four-bus loop with much PV, and its resize problem by brute force in plain NumPy."""

from itertools import product

import numpy as np

import feederproof as fp

KV = 12.47
LINES = {"l1": ("s", "a", 0.4, 0.4), "l2": ("a", "b", 6, 4), "l3": ("b", "c", 3, 2)}
LINES |= {"tie": ("a", "c", 9, 5)}  # ends, then ohms of r and x
LOADS = {"a": 6000 + 1000j, "b": 250 + 80j, "c": 150 + 50j}
# With each line open: the lines between the source and each bus.
PATHS = {
    "tie": {"a": {"l1"}, "b": {"l1", "l2"}, "c": {"l1", "l2", "l3"}},
    "l3": {"a": {"l1"}, "b": {"l1", "l2"}, "c": {"l1", "tie"}},
    "l2": {"a": {"l1"}, "b": {"l1", "tie", "l3"}, "c": {"l1", "tie"}},
}
STORE_KW, STORED_KWH, STORE_KWH = 200, 100, 300


def write_feeder(folder, *commands):
    lines = [f"New Circuit.loop bus1=s basekv={KV} r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6"]
    lines += [
        f"New Line.{name} bus1={a} bus2={b} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 normamps=900"
        for name, (a, b, r, x) in LINES.items()
    ]
    lines += [
        f"New Load.{bus} bus1={bus} kv={KV} kw={kva.real} kvar={kva.imag} vminpu=0.6 vmaxpu=1.4"
        for bus, kva in LOADS.items()
    ]
    lines += [*commands, "Open Line.tie 1", f"Set VoltageBases=[{KV}]", "CalcVoltageBases"]
    (folder / "loop.dss").write_text("\n".join(lines))
    return folder / "loop.dss"


def loop_study(folder, forecast_kw, prices=(0.1,), store=True, **resize):
    """`forecast_kw` has each PV bus's forecast for each hour. The store is at bus c."""
    rows = zip(prices, *forecast_kw.values(), strict=True)
    header = ",".join(["price", *(f"pv{bus} [kW]" for bus in forecast_kw)])
    (folder / "day.csv").write_text("\n".join([header, *(",".join(map(str, r)) for r in rows)]))
    ders = [
        {"name": f"pv{bus}", "bus": bus, "kind": "pv", "kw": 4000, "dispatchable": False}
        for bus in forecast_kw
    ]
    battery = {"name": "store", "bus": "c", "kw": STORE_KW, "kva": 2 * STORE_KW, "efficiency": 1}
    battery |= {"kwh": STORE_KWH, "stored_kwh": STORED_KWH, "min_kvar": 0, "max_kvar": 0}
    return fp.Study(
        problem="resize",
        feeder=write_feeder(folder),
        switching={"operable": ["Line.l2", "Line.l3", "Line.tie"]},
        der=ders + [battery] * store,
        resize={"profile": str(folder / "day.csv"), "network": "linear", **resize},
        validation={"samples": 20, "opendss_samples": 10, "workers": 1},
        solver={"gap": 1e-5},
    )


def brute_force(settings, forecast_kw, prices, steps=41):
    """The least cost and its open line, for two forecast values: two PV or two hours.

    It tries every topology and a grid of caps, each on a grid of days that has every vertex.
    """
    forecast = np.ravel(list(forecast_kw.values()))
    budget = settings.period_budget if len(prices) == 1 else settings.renewable_budget
    high = forecast * (1 + settings.error)
    axis = np.linspace(-1, 1, steps)
    shares = np.array(list(product(axis, axis)))
    grid = forecast * (1 + settings.error * shares)
    caps = grid[(grid >= settings.min_cap * forecast - 1e-9).all(axis=1)][:, None]
    days = grid[abs(shares).sum(axis=1) <= budget + 1e-9]
    best = (np.inf, "")
    for opened in PATHS:
        if settings.outputs == "clipped":
            worst = running_cost(opened, forecast_kw, prices, np.minimum(days, caps)).max(axis=1)
        else:
            inside = (days <= caps + 1e-9).all(axis=2)
            floor = (settings.coupling or 0) * forecast.sum()
            inside &= (days[:, ::-1] + caps >= floor - 1e-9).all(axis=2)
            costs = np.where(inside, running_cost(opened, forecast_kw, prices, days), -np.inf)
            worst = np.where(inside.any(axis=1), costs.max(axis=1), np.inf)
        total = worst + settings.cap_cost_per_kwh * (high - caps[:, 0]).sum(axis=1)
        best = min(best, (total.min() + 2 * settings.action_cost * (opened != "tie"), opened))
    return best


def store_range(opened, buses, pv_kw):
    """The store's least and most kW within the voltage limits, given kW by PV and hour."""
    paths, low, high = PATHS[opened], -STORE_KW, STORE_KW

    def rise(bus, at):
        """Of the squared voltage at a bus for each kVA injected at another."""
        shared = sum(complex(*LINES[line][2:]) for line in paths[bus] & paths[at])
        return 2 * shared / KV**2 / 1e3

    for bus in paths:
        squared = 1 - sum((rise(bus, at) * kva.conjugate()).real for at, kva in LOADS.items())
        squared += sum(rise(bus, at).real * pv_kw[..., k, :] for k, at in enumerate(buses))
        low = np.maximum(low, (0.95**2 - squared) / rise(bus, "c").real)
        high = np.minimum(high, (1.05**2 - squared) / rise(bus, "c").real)
    return low, high


def running_cost(opened, buses, prices, pv_kw):
    """Imports under the store's best dispatch in LinDistFlow; infinite where there is none."""
    pv_kw = pv_kw.reshape(*pv_kw.shape[:-1], len(buses), len(prices))
    low, high = store_range(opened, buses, pv_kw)
    bought = (sum(LOADS.values()).real - pv_kw.sum(axis=-2)) @ prices
    room, last = STORE_KWH - STORED_KWH, len(prices) - 1
    best = np.full(bought.shape, np.inf)
    least, most = np.maximum(low[..., 0], -room), np.minimum(high[..., 0], STORED_KWH)
    # The cost is piecewise linear in the first hour's output, so one of its kinks is best.
    for kink in (least, most, STORED_KWH - high[..., last], STORED_KWH - low[..., last]):
        first = np.clip(kink, least, most)
        second = np.minimum(high[..., last], STORED_KWH - first) * last
        holds = least <= most + 1e-9
        if last:
            holds &= second >= np.maximum(low[..., 1], -room - first) - 1e-9
        cost = bought - prices[0] * first - prices[last] * second
        best = np.minimum(best, np.where(holds, cost, np.inf))
    return best
