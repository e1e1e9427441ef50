"""Small balanced hardening studies, solved by enumeration with none of the product's code."""

from dataclasses import dataclass
from functools import cache
from itertools import chain, combinations

import numpy as np
from scipy.optimize import linprog

KV, VMIN, VMAX = 12.47, 0.95, 1.05
PROFILE, STEP_H, EFFICIENCY = (0.7, 1.0), 2.0, 0.9
SCENARIOS = ((0.4, 1.2, 300.0), (0.6, 0.9, 700.0))  # probability, load, stored kWh


@dataclass(frozen=True)
class Unit:
    """A DER whose kVA never binds, and whose kvar is within half of its kW."""

    name: str
    bus: int
    kw: float
    forms: bool
    min_kw: float = 0.0
    store: bool = False


def subsets(items, most):
    return chain.from_iterable(combinations(items, size) for size in range(most + 1))


class SmallStorm:
    """Line k feeds bus k, which has load k. Bus 0 is the grid. Lines have about `ohms` each."""

    def __init__(self, seed, ohms, buses=6, vmin=VMIN, min_kw=0):
        rng, self.vmin = np.random.default_rng(seed), vmin
        self.buses = range(1, buses + 1)
        self.parent = {k: int(rng.integers(max(k - 2, 0), k)) for k in self.buses}
        self.ohms = {k: complex(*rng.uniform(0.5, 1.5, 2).round(3) * ohms) for k in self.buses}
        self.kva = {k: complex(rng.integers(100, 400), rng.integers(30, 200)) for k in self.buses}
        self.priority = {k: int(rng.choice([1, 1, 3])) for k in self.buses}
        at = rng.choice(self.buses, 3, replace=False).tolist()
        self.units = (  # in the order in which they lead
            Unit("big", at[0], 500, True, min_kw=max(float(rng.choice([0, 220])), min_kw)),
            Unit("store", at[1], 300, True, store=True),
            Unit("small", at[2], 200, False),
        )
        self.lines = [f"Line.l{k}" for k in self.buses]
        self.ders = ["Generator.big", "Generator.small"]
        self.cost = {name: int(rng.integers(1, 3)) for name in self.lines + self.ders}
        hours = sum(p * load for p, load, _ in SCENARIOS) * sum(PROFILE) * STEP_H
        self.total = hours * sum(self.kva[k].real * self.priority[k] for k in self.buses)
        self._served = cache(self._serve)

    def study(self, folder, **harden):
        """The keys of the study, with its files written to a folder."""
        text = [f"New Circuit.storm Bus1=0 BasekV={KV} pu=1 R1=1e-6 X1=1e-6 R0=1e-6 X0=1e-6"]
        for k in self.buses:
            r, x, kva = self.ohms[k].real, self.ohms[k].imag, self.kva[k]
            text += [
                f"New Line.l{k} Bus1={self.parent[k]} Bus2={k}",
                f"~ R1={r} X1={x} R0={r} X0={x} C1=0 C0=0",
                f"New Load.d{k} Bus1={k} kV={KV} kW={kva.real} kvar={kva.imag}",
            ]
        (folder / "storm.dss").write_text("\n".join([*text, f"Set VoltageBases=[{KV}]", "CalcV"]))
        rows = ["probability,all,Generator.store", *(",".join(map(str, s)) for s in SCENARIOS)]
        (folder / "scenarios.csv").write_text("\n".join(rows))
        return {
            "problem": "harden",
            "feeder": str(folder / "storm.dss"),
            "limits": {"vmin_pu": self.vmin},
            "loads": {"priority": {f"Load.d{k}": w for k, w in self.priority.items()}},
            "der": [self._table(unit) for unit in self.units],
            "harden": {
                "ders": self.ders,
                "cost": self.cost,
                "scenarios": str(folder / "scenarios.csv"),
                "load_profile": PROFILE,
                "step_h": STEP_H,
                **harden,
            },
            "validation": {"samples": 8, "opendss_samples": 4, "workers": 1},
            "solver": {"gap": 1e-6},
        }

    def best(self, budget, line_failures, der_failures):
        """The least worst shed of any plan within the budget."""
        plans = subsets(self.cost, int(budget))
        affordable = (plan for plan in plans if sum(map(self.cost.get, plan)) <= budget)
        return min(self.worst(plan, line_failures, der_failures) for plan in affordable)

    def worst(self, plan, line_failures, der_failures):
        """The most shed of any contingency that spares the plan."""
        return max(
            self.shed(lines + ders)
            for lines in subsets([a for a in self.lines if a not in plan], line_failures)
            for ders in subsets([a for a in self.ders if a not in plan], der_failures)
        )

    def shed(self, failed):
        """Expected, priority-weighted kWh."""
        top = {0: 0}
        for k in self.buses:
            top[k] = k if f"Line.l{k}" in failed else top[self.parent[k]]
        working = [unit for unit in self.units if f"Generator.{unit.name}" not in failed]
        return self.total - sum(
            self._served(
                tuple(k for k in top if top[k] == root),
                tuple(unit for unit in working if top[unit.bus] == root),
            )
            for root in set(top.values())
        )

    def _table(self, unit):
        store = {"kwh": 1000, "efficiency": EFFICIENCY} if unit.store else {"min_kw": unit.min_kw}
        ratings = {"kw": unit.kw, "kva": 3 * unit.kw, "max_kvar": unit.kw / 2}
        place = {"name": unit.name, "bus": str(unit.bus), "grid_forming": unit.forms}
        return {**place, **ratings, "min_kvar": -unit.kw / 2, **store}

    def _serve(self, buses, units):
        """LinDistFlow with branch flows, in one linear program. Its first bus is the top."""
        held = 0 if 0 in buses else next((unit.bus for unit in units if unit.forms), None)
        if held is None:
            return 0.0
        bounds, worth, equal, at_most = {"held": (self.vmin**2, VMAX**2)}, {}, [], []
        bounds |= {"held": (1, 1)} if held == 0 else {}
        for s, (probability, level, stored) in enumerate(SCENARIOS):
            for t, shape in enumerate(PROFILE):
                at = s, t
                balance = {(part, k): {} for k in buses for part in "pq"}
                for k in buses:
                    bounds["v", k, at] = self.vmin**2, VMAX**2
                    if k:
                        bounds["served", k, at] = 0, level * shape
                        kw, kvar = self.kva[k].real, self.kva[k].imag
                        worth["served", k, at] = probability * STEP_H * self.priority[k] * kw
                        balance["p", k]["served", k, at] = -kw
                        balance["q", k]["served", k, at] = -kvar
                for k in buses[1:]:
                    drop = {("v", self.parent[k], at): 1, ("v", k, at): -1}
                    for part, ohms in (("p", self.ohms[k].real), ("q", self.ohms[k].imag)):
                        bounds[part, k, at] = None, None
                        balance[part, k][part, k, at] = 1
                        balance[part, self.parent[k]][part, k, at] = -1
                        drop[part, k, at] = -2 * ohms / (1e3 * KV**2)
                    equal.append(drop)
                for unit in units:
                    bounds["p", unit, at] = unit.min_kw, unit.kw
                    bounds["q", unit, at] = -unit.kw / 2, unit.kw / 2
                    for part in "pq":
                        balance[part, unit.bus][part, unit, at] = 1
                equal += [row for (_, k), row in balance.items() if k]
                equal.append({("v", held, at): 1, "held": -1})
            at_most += [
                ({("p", unit, (s, t)): STEP_H / EFFICIENCY for t in range(len(PROFILE))}, stored)
                for unit in units
                if unit.store
            ]

        def dense(rows):
            return np.array([[row.get(key, 0) for key in bounds] for row in rows]).reshape(
                -1, len(bounds)
            )

        found = linprog(
            -dense([worth])[0],
            dense(row for row, _ in at_most),
            [limit for _, limit in at_most],
            dense(equal),
            np.zeros(len(equal)),
            list(bounds.values()),
        )
        assert found.status in (0, 2)
        return -found.fun if found.status == 0 else 0.0
