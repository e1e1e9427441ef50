"""Load a feeder in the engine, let its controls settle, and read it into a `Network`."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from feederproof._errors import InputError
from feederproof.interop.opendss import elements
from feederproof.interop.opendss.engine import Engine, EngineError, fresh_engine, run, solve
from feederproof.interop.opendss.script import Script, flatten
from feederproof.network import Branch, Der, Line, Network, Note, Regulator
from feederproof.network.survey import survey

_PROTECTION = ("Fuse", "Recloser", "Relay")
_CONTROLS = (
    *_PROTECTION, "SwtControl", "RegControl", "CapControl", "InvControl", "ExpControl",
    "StorageController", "GenDispatcher",
)  # fmt: skip
_UNSUPPORTED = ("Isource", "IndMach012", "UPFC", "VCCS", "VSConverter", "GICLine", "GICsource")
_SETTLE = ("Set MaxIterations=200", "Set MaxControlIter=200")
_DEFAULT_AMPS = 400.0


def read_opendss(master: Path) -> Network:
    """Read the feeder that `master` defines, with taps and capacitors where its controls settle."""
    engine = fresh_engine()
    count = engine.Executive.NumCommands()
    script = flatten(master, [engine.Executive.Command(k + 1).lower() for k in range(count)])
    commands = _load(engine, script, master)
    _refuse_unsupported(engine, master)
    network = _snapshot(engine, commands, master)
    floating = [d.name for d in network.ders if _floats(d, network)]
    if floating:
        commands += [f'Edit "{name}" Conn=delta' for name in floating]
        text = "Wye DERs on ungrounded buses are treated as three-wire"
        script.notes.append(Note("repair", text, tuple(floating)))
        network = _snapshot(fresh_engine(), commands, master, reload=True)
    notes = (*script.notes, *network.notes, *_defaults(network))
    return replace(network, script=tuple(commands), files=script.files, notes=notes)


def _load(engine: Engine, script: Script, master: Path) -> list[str]:
    """Run the script, and return it with the commands that make it a plain snapshot."""
    commands = []
    for command in script.commands:
        try:
            if command.text.lower().startswith("solve"):
                continue
            run(engine, [command.text])
        except EngineError as error:
            raise InputError(f"{command.place}: OpenDSS says: {error} Fix this line.") from None
        commands.append(command.text)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{master}: it defines no circuit. Name the file that has 'New Circuit'.")
    protection = list(_names(engine, _PROTECTION))
    if protection:
        text = "Fuses, reclosers and relays are held in their present state"
        script.notes.append(Note("default", text, tuple(protection)))
    extra = [f'Disable "{name}"' for name in protection]
    extra += ["Set Mode=snapshot"] if engine.Solution.Mode() else []
    run(engine, [*extra, *_SETTLE])
    return [*commands, *extra, *_SETTLE]


def _refuse_unsupported(engine: Engine, master: Path) -> None:
    found = list(_names(engine, _UNSUPPORTED))
    if found:
        raise InputError(
            f"{master}: {', '.join(found[:5])} cannot be modelled, and would change the answer. "
            "Replace it with a Load or a Generator, or disable it."
        )


def _snapshot(engine: Engine, commands: list[str], master: Path, reload: bool = False) -> Network:
    try:
        run(engine, commands if reload else [])
        settled = solve(engine)
        network = survey(_read(engine))
    except EngineError as error:
        raise InputError(f"{master}: OpenDSS cannot build this circuit: {error}") from None
    if settled:
        return network
    text = "OpenDSS does not converge on this feeder; taps and capacitors are where it stopped"
    return replace(network, notes=(*network.notes, Note("info", text)))


def _read(engine: Engine) -> Network:
    solution = engine.Solution
    ders = [
        elements.generator(engine, name, p, solution.GenMult())
        for name, p in _each(engine, "Generator")
    ]
    ders += [elements.pv_system(engine, name, p) for name, p in _each(engine, "PVSystem")]
    ders += [elements.storage(engine, name, p) for name, p in _each(engine, "Storage")]
    scale = solution.LoadMult()
    loads = [elements.load(engine, name, p, scale) for name, p in _each(engine, "Load")]
    sources = [elements.source(engine, name, p) for name, p in _each(engine, "Vsource")]
    regulators = [
        Regulator(name, f"Transformer.{p['Transformer']}", p["TapWinding"] - 1)
        for name, p in _each(engine, "RegControl")
    ]
    branches = _branches(engine)
    typed = {b.name for b in branches if isinstance(b, elements.Transformer)}
    return Network(
        name=engine.Circuit.Name(),
        frequency_hz=solution.Frequency(),
        branches=tuple(branches),
        loads=tuple(loads),
        ders=tuple(ders),
        sources=tuple(sources),
        regulators=tuple(r for r in regulators if r.transformer in typed),
        coordinates=dict(_coordinates(engine)),
        declared_kv=tuple(engine.Settings.VoltageBases()),
        controls=tuple(_names(engine, _CONTROLS)),
    )


def _branches(engine: Engine) -> list[Branch]:
    """Read every passive element. All are closed first, so that open ones yield their matrices."""
    controlled = {f"Capacitor.{p['Capacitor']}" for _, p in _each(engine, "CapControl")}
    operated = {p["SwitchedObj"].lower() for _, p in _each(engine, "SwtControl")}
    banks = dict(_each(engine, "Capacitor", disabled_too=True))
    element, states = engine.CktElement, {}
    classes = ("Line", "Transformer", "Capacitor", "Reactor", "AutoTrans", "Fault")
    for name in _names(engine, classes, disabled_too=True):
        ends = range(element.NumTerminals())
        open_at = frozenset(
            (t, k)
            for t in ends
            if element.IsOpen(t + 1, 0)
            for k in range(element.NumConductors())
            if element.IsOpen(t + 1, k + 1)
        )
        states[name] = {"enabled": element.Enabled(), "open_at": open_at}
        if not element.Enabled():
            element.Enabled(True)
        for t, k in open_at:
            element.Close(t + 1, k + 1)
    run(engine, [f'Edit "{n}" States={[1] * len(p["States"])}' for n, p in banks.items()])
    run(engine, ["MakeBusList"])
    engine.Solution.BuildYMatrix(2, True)

    branches: list[Branch] = []
    for _ in engine.Lines:
        line = elements.line(engine, element.Name())
        branches.append(replace(line, is_switch=True) if line.name.lower() in operated else line)
    branches += [elements.transformer(engine, n, p) for n, p in _each(engine, "Transformer")]
    for name in _names(engine, ["Capacitor"]):
        bank = elements.capacitor(engine, name, banks[name], name in controlled)
        if isinstance(bank, elements.Capacitor) and states[name]["open_at"]:
            # A control switches a bank off by opening its terminal.
            bank = replace(bank, states=(False,) * len(bank.states))
            states[name]["open_at"] = frozenset()
        branches.append(bank)
    branches += [elements.primitive(engine, name) for name in _names(engine, classes[3:])]
    usual = {"enabled": True, "open_at": frozenset()}
    return [b if states[b.name] == usual else replace(b, **states[b.name]) for b in branches]


def _names(engine: Engine, classes: Iterable[str], disabled_too: bool = False) -> Iterator[str]:
    """Make each element of these classes active in turn, and yield its name."""
    for kind in classes:
        engine.Circuit.SetActiveClass(kind)
        more = engine.ActiveClass.First()
        while more:
            if disabled_too or engine.CktElement.Enabled():
                yield engine.CktElement.Name()
            more = engine.ActiveClass.Next()


def _each(
    engine: Engine, kind: str, disabled_too: bool = False
) -> Iterator[tuple[str, elements.Properties]]:
    """Like `_names`, with each element's properties."""
    engine.Circuit.SetActiveClass(kind)
    if not engine.ActiveClass.Count():
        return
    full_with_class = 1 | 64
    listed = {p["Name"]: p for p in json.loads(engine.ActiveClass.ToJSON(full_with_class))}
    for name in _names(engine, [kind], disabled_too):
        yield name, listed[name.partition(".")[2]]


def _coordinates(engine: Engine) -> Iterator[tuple[str, tuple[float, float]]]:
    for k in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(k)
        if engine.Bus.Coorddefined():
            yield engine.Bus.Name(), (engine.Bus.X(), engine.Bus.Y())


def _floats(der: Der, network: Network) -> bool:
    wye = der.connection == "wye" and der.phases == 3
    return wye and not network.buses[der.terminal.bus].grounded


def _defaults(network: Network) -> Iterator[Note]:
    unrated = (b for b in network.branches if isinstance(b, Line))
    idle = (d for d in network.ders if d.kind == "generator" and d.kw <= 0)
    for names, text in (
        (
            [line.name for line in unrated if line.normal_amps == _DEFAULT_AMPS],
            "Rated 400 A, which is OpenDSS's default and may not be the true rating",
        ),
        ([der.name for der in idle], "Generators at 0 kW take their kVA as their kW capacity"),
    ):
        if names:
            yield Note("default", text, tuple(names))
