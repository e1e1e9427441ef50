"""A feeder in this thread's OpenDSS engine, which is read again only when that cannot be helped.

From one plan to the next, switches, taps, capacitors and generators are simply operated.
"""

import re
from operator import is_
from typing import Any

import numpy as np

from feederproof.interop.opendss.commands import dss_name
from feederproof.interop.opendss.engine import fresh_engine, keep, kept, run
from feederproof.study.case import Case
from feederproof.validation.audit import EngineAudit

_OPERATION = re.compile(
    r'(?:(?:Open|Close|Enable|Disable) (?="?Line\.)|Edit (?="?(?:Transformer|Capacitor)\.))'
    r'("[^"]+"|\S+)',
    re.IGNORECASE,
)
_GENERATOR = re.compile(r"(New|Edit|Disable) (Generator\.\S+)(.*)")


class LoadedFeeder:
    """`node` numbers the engine's nodes. `load` has the multiplier that each load now has."""

    def __init__(self, case: Case, commands: list[str], like: "LoadedFeeder | None" = None) -> None:
        self._case, self._commands, self._made = case, commands, set(_generators(commands))
        self.engine = engine = fresh_engine()
        run(engine, [*case.feeder.script, "MakeBusList"])
        self.audit: EngineAudit = like.audit if like else EngineAudit(engine, case)
        run(engine, commands)
        self._survey()
        self._loads = []
        for load in case.network.loads:
            engine.Loads.Name(dss_name(load).partition(".")[2])
            self._loads.append((engine.Loads.Idx(), engine.Loads.kW(), engine.Loads.kvar()))
        self.load = np.ones(len(self._loads))
        self.located: tuple[Any, Any] | None = None  # the last currents asked for, and their places

    @classmethod
    def after(cls, case: Case, commands: list[str]) -> "LoadedFeeder":
        """The feeder with a plan's commands in effect, but for the outputs of its generators."""
        last = kept()
        if not (isinstance(last, LoadedFeeder) and last._is_like(case)):
            last = None
        keep(None)  # in case a command fails
        found = last if last and last._operated(commands) else cls(case, commands, last)
        keep(found)
        return found

    def set_load(self, multipliers: np.ndarray) -> None:
        """Scale each load."""
        loads, changed = self.engine.Loads, np.flatnonzero(multipliers != self.load)
        select, set_kw, set_kvar = loads.Idx, loads.kW, loads.kvar
        self.load = np.full(len(self.load), np.nan)  # in case of an interrupt
        for j, factor in zip(changed.tolist(), multipliers[changed].tolist(), strict=True):
            index, kw, kvar = self._loads[j]
            select(index)
            set_kw(kw * factor)
            set_kvar(kvar * factor)  # second, since setting kW rescales it
        self.load = multipliers.copy()

    def spoil(self) -> None:
        """Say that the engine was changed in some other way, so that it is read afresh."""
        keep(None)

    def _survey(self) -> None:
        run(self.engine, ["MakeBusList"])
        names = self.engine.Circuit.AllNodeNames()
        self.node = dict(zip(names, range(len(names)), strict=True))
        self.audit.attach([c for c in self._commands if c.startswith(("Enable", "Disable"))])

    def _is_like(self, case: Case) -> bool:
        """Whether the case has the same feeder, limits and DERs."""
        own = self._case
        ders = len(own.network.ders) == len(case.network.ders)
        return (
            own.feeder is case.feeder
            and own.today is case.today
            and own.margins.by_check is case.margins.by_check
            and own.study.limits == case.study.limits
            and ders
            and all(map(is_, own.network.ders, case.network.ders))
        )

    def _operated(self, commands: list[str]) -> bool:
        """Go on to these commands, if they only operate anew all that the last ones did."""
        old, new = ({c for c in each if c[0] != "!"} for each in (self._commands, commands))
        if old == new:
            run(self.engine, ["Init"])
            return True
        matches = [_OPERATION.match(c) for c in old ^ new if not _GENERATOR.match(c)]
        moved = {match[1] for match in matches if match}
        again = {c: m[1] for c in commands if (m := _OPERATION.match(c)) and m[1] in moved}
        if not all(matches) or moved != set(again.values()):
            return False
        was, now = _generators(self._commands), _generators(commands)
        changes = [*again, *(f"Disable {name}" for name in sorted(was.keys() - now.keys()))]
        for name, command in now.items():
            if command != was.get(name):
                verb, _, rest = command.partition(" ")
                changes.append(f"Edit {rest}" if verb == "New" and name in self._made else command)
                changes += [f"Enable {name}"] * (verb != "Disable")
        self._commands, self._made = commands, self._made | now.keys()
        run(self.engine, [*changes, "Init"])
        self._survey()
        return True


def _generators(commands: list[str]) -> dict[str, str]:
    """The last word on each generator."""
    return {match[2]: match[0] for match in map(_GENERATOR.match, commands) if match}
