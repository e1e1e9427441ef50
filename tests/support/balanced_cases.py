"""Balanced test systems as plain lists, their OpenDSS text, and reconfiguration by enumeration.

The power flow here is written apart from the product's, and shares nothing with it.
"""

import csv
import math
from dataclasses import dataclass, field
from itertools import combinations, product
from pathlib import Path

import networkx as nx
import numpy as np


@dataclass
class System:
    """`lines` are (from, to, ohms, closed), named from `Line.l1`. Powers are kVA by bus."""

    kv: float
    sources: list
    lines: list
    loads: dict
    generation: dict = field(default_factory=dict)
    amps: float = 2000.0

    def write(self, path):
        """Save it as an OpenDSS file."""
        stiff = f"basekv={self.kv} pu=1 r1=1e-7 x1=1e-7 r0=1e-7 x0=1e-7"
        text = ["Clear", f"New Circuit.test bus1={self.sources[0]} {stiff}"]
        text += [f"New Vsource.s{bus} bus1={bus} {stiff}" for bus in self.sources[1:]]
        for k, (start, end, z, closed) in enumerate(self.lines, 1):
            ohms = f"r1={z.real} x1={z.imag} r0={z.real} x0={z.imag} c1=0 c0=0"
            text.append(f"New Line.l{k} bus1={start} bus2={end} {ohms} normamps={self.amps}")
            text += [] if closed else [f"Open Line.l{k} 1"]
        for kind, powers in (("Load.d", self.loads), ("Generator.g", self.generation)):
            text += [
                f"New {kind}{bus} bus1={bus} kv={self.kv} kw={s.real} kvar={s.imag} vminpu=0.6"
                for bus, s in powers.items()
            ]
        Path(path).write_text("\n".join([*text, f"Set VoltageBases=[{self.kv}]", "CalcV", ""]))
        return path

    def trees(self):
        """The open lines, from 0, of every radial topology."""
        merged = [[-1 if bus in self.sources else bus for bus in line[:2]] for line in self.lines]
        buses = {bus for ends in merged for bus in ends}
        for opened in combinations(range(len(merged)), len(merged) - len(buses) + 1):
            graph = nx.MultiGraph(ends for k, ends in enumerate(merged) if k not in opened)
            if len(graph) == len(buses) and nx.is_tree(graph):
                yield opened

    def solve(self, opened, multipliers):
        """By row of load multipliers: kW lost, pu by bus, amps by line, and kVA by source."""
        closed = [line for k, line in enumerate(self.lines) if k not in opened]
        buses = sorted({bus for line in closed for bus in line[:2]} - set(self.sources))
        place = {bus: k for k, bus in enumerate([*buses, *self.sources])}
        across = np.zeros((len(closed), len(place)))
        for k, (start, end, *_) in enumerate(closed):
            across[k, [place[start], place[end]]] = 1, -1
        z = np.array([line[2] for line in closed])[:, None] / self.kv**2 / 1e3
        inner, outer = np.split(across, [len(buses)], axis=1)
        impedance = np.linalg.inv(inner.T @ (inner / z))
        drawn = np.zeros((len(buses), len(multipliers)), dtype=complex)
        for (bus, kva), factor in zip(self.loads.items(), np.transpose(multipliers), strict=True):
            drawn[place[bus]] += kva * factor
        for bus, kva in self.generation.items():
            drawn[place[bus]] -= kva
        voltage = np.ones_like(drawn)
        for _ in range(40):
            voltage = 1 - impedance @ (drawn / voltage).conj()
        current = inner @ (voltage - 1) / z
        loss = (z.real * abs(current) ** 2).sum(axis=0)
        return loss, abs(voltage), abs(current) / self.kv / 3**0.5, abs(outer.T @ current)

    def best(self, points, vmin, vmax, kva=math.inf, switching=lambda opened: 0.0):
        """The least switching cost plus worst loss of the trees that hold at all the points."""
        found = (math.inf, None)
        for opened in self.trees():
            loss, pu, amps, given = self.solve(opened, points)
            within = vmin <= pu.min() and pu.max() <= vmax and amps.max() <= self.amps
            if within and given.max() <= kva:
                found = min(found, (loss.max() + switching(opened), opened), key=lambda f: f[0])
        return found


def vertices(zone_of_load, deviation, budget):
    """Load multipliers wherever each zone strays in full, by the fraction left, or not at all."""
    part = budget % 1
    levels = sorted({-1, -part, 0, part, 1})
    factors = np.array(list(product(levels, repeat=max(zone_of_load) + 1)))
    return 1 + deviation * factors[abs(factors).sum(axis=1) <= budget + 1e-9][:, zone_of_load]


def random_system(seed, buses=10, ties=3, sources=1):
    """A meshed network in which some buses have no load and two have generation."""
    rng = np.random.default_rng(seed)
    pairs = [(int(rng.integers(max(bus - 3, 0), bus)), bus) for bus in range(sources, buses)]
    spare = [
        pair for pair in combinations(range(buses), 2) if pair not in pairs and pair[1] >= sources
    ]
    opened = [spare[k] for k in rng.permutation(len(spare))[:ties]]
    lines = [
        (*pair, complex(*rng.uniform(0.4, 2.0, 2).round(3)), pair in pairs)
        for pair in pairs + opened
    ]
    order = (sources + rng.permutation(buses - sources)).tolist()
    loads = {bus: complex(rng.integers(200, 900), rng.integers(-100, 400)) for bus in order[3:]}
    generation = {bus: complex(rng.integers(300, 2200), 0) for bus in order[2:4]}
    return System(12.47, list(range(sources)), lines, loads, generation)


def tpc84(corpus):
    """The Taiwan Power Company system, from its two tables."""

    def rows(name):
        return list(csv.DictReader((corpus / "tpc84" / name).read_text().splitlines()))

    lines = [
        (
            int(row["from_bus"]),
            int(row["to_bus"]),
            complex(float(row["r_ohm"]), float(row["x_ohm"])),
            row["normally_open"] == "0",
        )
        for row in rows("branches.csv")
    ]
    loads = {
        int(r["bus"]): complex(float(r["p_kw"]), float(r["q_kvar"])) for r in rows("buses.csv")
    }
    return System(11.4, [0], lines, {bus: kva for bus, kva in loads.items() if kva})
