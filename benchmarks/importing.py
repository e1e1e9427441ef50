"""Reading feeders: time against the engine's own, growth with size, agreement, and distopf.

distopf needs an environment of its own. Name its interpreter in FEEDERPROOF_DISTOPF_PYTHON.
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

import feederproof as fp
import feederproof.interop.opendss.reader
from benchmarks._measure import corpus, measure, timed
from feederproof.interop.opendss import engine as opendss
from feederproof.interop.opendss.writer import network_commands
from feederproof.network import Network, Terminal
from feederproof.network.topology import built_nodes
from feederproof.workflow.inspection import compared_with_opendss
from feederproof.workflow.snapshot import solve_snapshot

Row = dict[str, Any]
MASTERS = {
    "IEEE 13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "IEEE 34": "ieee/34Bus/ieee34Mod1.dss",
    "IEEE 37": "ieee/37Bus/ieee37.dss",
    "IEEE 123": "ieee/123Bus/IEEE123Master.dss",
    "Iowa 240": "onm/network.iowa240.dss",
    "SMART-DS": "smartds/Master.dss",
    "European LV": "ieee/LVTestCase/Master.dss",
    "EPRI ckt5": "epri/ckt5/Master_ckt5.dss",
    "EPRI ckt24": "epri/ckt24/master_ckt24.dss",
    "IEEE 8500": "ieee/8500-Node/Master.dss",
    "IEEE 8500, unbalanced": "ieee/8500-Node/Master-unbal.dss",
    "IEEE 9500": "ieee/ieee9500dss/ieee9500_base.dss",
}
_PEER_LIMIT_S = 30


def run(quick: bool) -> Iterator[Row]:
    """Four tables."""
    small = ["IEEE 13", "IEEE 123"]
    yield from map(speed, small if quick else ["IEEE 123", "IEEE 8500", "IEEE 9500"])
    yield from growth("IEEE 123" if quick else "IEEE 8500")
    yield from map(peer, small[:1] if quick else ["IEEE 13", "IEEE 34", "IEEE 123", "IEEE 8500"])
    yield from map(agreement, small if quick else MASTERS)


def speed(name: str) -> Row:
    """The engine gets the feeder as one flat file, which spares it the file's own reports."""
    master = corpus() / MASTERS[name]
    network = fp.read(master)
    with tempfile.TemporaryDirectory() as folder:
        flat = _written(folder, network.script)
        engine = timed(_compile_and_solve, flat, repeats=5).seconds
    later = timed(fp.read, master, repeats=5).seconds
    first = sorted(measure(_read, master).seconds for _ in range(3))[1]
    return {
        "feeder": name,
        "nodes": len(built_nodes(network)),
        "engine, s": engine,
        "read, s": later,
        "ratio": later / engine,
        "first read of a process, s": first,
        "its ratio": first / engine,
    }


def growth(name: str) -> Iterator[Row]:
    """The feeder and ten copies of it in one circuit, each read by a new process."""
    network = fp.read(corpus() / MASTERS[name])
    for count in (1, 10):
        with tempfile.TemporaryDirectory() as folder:
            seconds, own_mb, (nodes, child_mb) = measure(
                _read, _written(folder, network_commands(_copies(network, count)))
            )
        row = {"feeder": f"{name} x {count}", "nodes": nodes, "read, s": seconds}
        yield row | {"peak MB, both processes": own_mb + child_mb}


def agreement(name: str) -> Row:
    """The widest gaps in pu: to OpenDSS, and after each round trip."""
    network = fp.read(corpus() / MASTERS[name])
    snapshot = solve_snapshot(network)
    row = {"feeder": name, "to OpenDSS": compared_with_opendss(snapshot)["max_difference_pu"]}
    ours = _volts(network)
    for to, suffix in (("opendss", "dss"), ("pmd", "json")):
        with tempfile.TemporaryDirectory() as folder:
            fp.convert(network, Path(folder) / f"copy.{suffix}", to)
            copy = fp.read(Path(folder) / f"copy.{suffix}")
        theirs = _volts(copy)
        row[f"through {to}"] = max(abs(v - theirs[k][0]) / base for k, (v, base) in ours.items())
        states = [{s.name: s.closed for s in each.switches} for each in (network, copy)]
        row[f"its switches, {to}"] = "same" if states[0] == states[1] else "DIFFER"
    return row


def peer(name: str) -> Row:
    """Import and one linear power flow, with its widest error against OpenDSS's AC solution."""
    master = corpus() / MASTERS[name]
    read = timed(fp.read, master, repeats=3)
    linear = timed(solve_snapshot, read.value, "linear", repeats=3)
    circuit, engine = linear.value.circuit, opendss.fresh_engine()
    opendss.run(engine, [*read.value.script, "Solve"])
    volts = opendss.node_volts(engine)
    nodes = [
        (k, f"{key[0]}.{key[1]}", key) for k, key in enumerate(circuit.keys) if key in circuit.fed
    ]
    exact = {label: abs(volts[key]) / circuit.base_v[k] for k, label, key in nodes}
    theirs = _distopf(master)
    shared = [abs(v - exact[label]) for label, v in theirs.get("pu", {}).items() if label in exact]
    return {
        "feeder": name,
        "read, s": read.seconds,
        "distopf import, s": theirs.get("import_s", theirs["end"]),
        "linear flow, s": linear.seconds,
        "distopf flow, s": theirs.get("linear_s", theirs["end"]),
        "error, pu": max(abs(abs(linear.value.voltage[k]) - exact[label]) for k, label, _ in nodes),
        "distopf error, pu": max(shared, default=None),
    }


def _distopf(master: Path) -> Row:
    """It runs the master as it is, with commands that write, so it gets a copy of the folder."""
    python = os.environ.get("FEEDERPROOF_DISTOPF_PYTHON")
    if not python:
        return {"end": "not installed"}
    with tempfile.TemporaryDirectory() as folder:
        copy, out = Path(folder) / master.parent.name, Path(folder) / "found.json"
        copy.mkdir()
        for source, target in ((master.parent, copy), (master.parent.parent, copy.parent)):
            for file in filter(Path.is_file, source.iterdir()):
                shutil.copyfile(file, target / file.name)
        command = [python, Path(__file__).with_name("_distopf.py"), copy / master.name, out]
        try:
            subprocess.run(command, cwd=folder, capture_output=True, timeout=_PEER_LIMIT_S)
            end = "failed"
        except subprocess.TimeoutExpired:
            end = f"stopped at {_PEER_LIMIT_S} s"
        return {"end": end} | (json.loads(out.read_text()) if out.exists() else {})


def _written(folder: str, commands: Any) -> Path:
    path = Path(folder) / "flat.dss"
    path.write_text("\n".join(commands), encoding="utf-8")
    return path


def _compile_and_solve(path: Path) -> None:
    opendss.run(opendss.fresh_engine(), [f'Redirect "{path}"', "Solve"])


def _read(path: Path) -> tuple[int, float]:
    """The nodes, and the peak memory of the engine's process."""
    nodes = sum(len(bus.phasors) for bus in fp.read(path).buses.values())
    (child,) = psutil.Process().children()
    status = Path(f"/proc/{child.pid}/status")
    if status.exists():
        return nodes, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return nodes, child.memory_info().rss / 2**20


def _volts(network: Network) -> dict[Any, tuple[complex, float]]:
    snapshot = solve_snapshot(network)
    circuit = snapshot.circuit
    found = zip(circuit.keys, snapshot.voltage, circuit.base_v, strict=True)
    return {key: (v * base, base) for key, v, base in found if key in circuit.fed}


def _copies(network: Network, count: int) -> Network:
    """The network several times over, each copy with its own names and its own source."""

    def copied(element: Any, k: int) -> Any:
        def moved(terminal: Terminal) -> Terminal:
            return Terminal(f"{terminal.bus}_{k}", terminal.nodes)

        if hasattr(element, "terminals"):
            ends: Row = {"terminals": tuple(map(moved, element.terminals))}
        else:
            ends = {"terminal": moved(element.terminal)}
        return replace(element, name=f"{element.name}_{k}", **ends)

    groups: Row = {
        key: tuple(copied(each, k) for k in range(count) for each in getattr(network, key))
        for key in ("branches", "loads", "ders", "sources")
    }
    buses = {f"{name}_{k}": bus for k in range(count) for name, bus in network.buses.items()}
    return replace(network, **groups, buses=buses, regulators=(), coordinates={})
