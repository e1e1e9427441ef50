"""A study resolved against its feeder: all that the models and the checker read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from feederproof._errors import InputError
from feederproof.interop import read
from feederproof.network import (
    Branch,
    Element,
    Line,
    Load,
    Network,
    Note,
    Regulator,
)
from feederproof.network.blocks import BlockGraph, find_blocks
from feederproof.network.shapes import at_hour, missing_shapes
from feederproof.network.survey import regrounded
from feederproof.study.additions import with_additions
from feederproof.study.availability import with_availability
from feederproof.study.faults import Fault, with_faults
from feederproof.study.horizon import Horizon
from feederproof.study.limits import Margins
from feederproof.study.load_models import with_load_models
from feederproof.study.load_set import load_set
from feederproof.study.names import Names
from feederproof.study.onm import with_onm
from feederproof.study.partition.timeline import with_timeline, without_outage_keys
from feederproof.study.ratings import band_margins, with_limits
from feederproof.study.schema import IN_MEMORY, Study, fault, file_of, resolve, section_of
from feederproof.study.sections.problem import ProblemRules
from feederproof.study.supply import as_drawn, unsupplied_loads
from feederproof.study.timeline import Timeline
from feederproof.study.uncertainty import BudgetSet


@dataclass(frozen=True, eq=False)
class Case:
    """`feeder` is the file; `today` adds the study's ties and DERs; `network` adds its outages.

    `today` and `network` list the same loads and DERs in the same order; those named in `out`
    are out of service. `uncertainty` holds one multiplier for each load. The loads in
    `unsupplied` lack a phase in any plan, so they never count as served. `present_kva` is what the
    file's own DERs give today.
    """

    study: Study
    feeder: Network
    today: Network
    network: Network
    out: frozenset[str]
    operable: frozenset[str]
    priority: np.ndarray
    uncertainty: BudgetSet
    notes: tuple[Note, ...]
    margins: Margins = field(default_factory=Margins)
    unsupplied: tuple[str, ...] = ()
    present_kva: Mapping[str, complex] = field(default_factory=dict)
    bands: Mapping[tuple[str, str], float] = field(default_factory=dict)
    timeline: Timeline | None = None
    fault: Fault | None = None

    def __post_init__(self) -> None:
        # Whatever margins a search puts in, each bus keeps its own band.
        if self.margins.bands is not self.bands:
            object.__setattr__(self, "margins", replace(self.margins, bands=self.bands))

    def bounds(self, kind: str, names: Sequence[tuple[str, str]]) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most that each monitored magnitude may be, with the margins.

        `kind` is "voltage", "loading" or "unbalance". A limit that is only reported is infinite.
        """
        limits, margins, network = self.study.limits, self.margins, self.network
        low = np.full(len(names), -np.inf)
        if kind == "voltage":
            low = limits.vmin_pu + margins.of("vmin", names)
            high = limits.vmax_pu - margins.of("vmax", names)
        else:
            most = 1.0 if kind == "loading" else limits.unbalance or np.inf
            high = most - margins.of(kind, names)
        if kind == "loading":
            binds = [network.get(name, Branch).binds for name, _ in names]
        else:
            binds = [network.buses[name.removeprefix("bus ")].binds for name, _ in names]
        return np.where(binds, low, -np.inf), np.where(binds, high, np.inf)

    @property
    def horizon(self) -> Horizon:
        """The periods that the study states."""
        return section_of(self.study).horizon()

    @property
    def rules(self) -> ProblemRules:
        """How the study's problem has its plans judged."""
        return section_of(self.study).rules()

    @cached_property
    def graph(self) -> BlockGraph:
        """The blocks between the operable switches."""
        return find_blocks(self.network, self.operable)

    @cached_property
    def supplied_loads(self) -> tuple[Load, ...]:
        """The loads that a plan can serve."""
        dead = set(self.unsupplied)
        return tuple(load for load in self.network.loads if load.name not in dead)

    @cached_property
    def regulators(self) -> tuple[Regulator, ...]:
        """The regulators whose taps a plan may move, one for each transformer."""
        if self.study.controls.taps == "fixed":
            return ()
        usable = {t.name for t in self.network.transformers if t.closed}
        each = {r.transformer: r for r in self.network.regulators if r.transformer in usable}
        return tuple(each.values())

    @cached_property
    def capacitors(self) -> frozenset[str]:
        """The capacitors that a plan may switch."""
        free = self.study.controls.capacitors == "plan"
        return frozenset(
            c.name for c in self.network.capacitors if free and c.controlled and c.closed
        )

    def tightened(self, margins: Margins) -> "Case":
        """The case with these margins added to its own."""
        return self.varied(margins=self.margins + margins)

    def varied(self, **changes: Any) -> "Case":
        """A copy that keeps the block graph, for changes that leave the blocks as they are."""
        case = replace(self, **changes)
        case.__dict__["graph"] = self.graph
        return case

    def faulted(self, located: Fault) -> "Case":
        """The case with a fault's section cut off."""
        network, out = without(self.network, located.out), self.out | located.out
        return replace(self, network=network, out=out, operable=self.operable - out, fault=located)

    def as_built(self) -> "Case":
        """The case with nothing out of service."""
        return replace(self, network=self.today, out=frozenset(), fault=None)

    def before_additions(self) -> "Case":
        """The case as built, with the file's DERs held as they are and the study's at rest."""
        held = (
            replace(der, kw=kva.real, kvar=kva.imag, dispatchable=False)
            for der in self.today.ders
            for kva in [self.present_kva.get(der.name, 0j)]
        )
        return replace(self, network=self.today.updated(held), out=frozenset(), fault=None)


def read_feeder(study: Study) -> Network:
    """Read the feeder that a study names."""
    feeder = study.feeder
    if isinstance(feeder, Network):
        return feeder
    if isinstance(feeder, str):
        if feeder == IN_MEMORY:
            raise fault(study, "feeder", "it was held in memory. Name its file.")
        feeder = resolve(study, feeder)
        if not feeder.exists():
            raise fault(study, "feeder", f"no file {feeder}. Paths are relative to the study.")
    return read(feeder)


def build_case(study: Study, feeder: Network | None = None) -> Case:
    """Resolve every name in the study; report all faults at once."""
    feeder = feeder or read_feeder(study)
    if not feeder.loads:
        raise InputError(f"{feeder.name}: the feeder has no load, so there is nothing to plan.")
    names = Names(file_of(study) or "study")
    study, shaped = with_onm(study, feeder)
    rules = section_of(study).rules()
    # A timeline reads the shapes itself, from that hour on.
    undated = study.updated({"loads.hour": None}) if rules.timeline else study
    today = _at_hour(shaped, undated)
    present = {der.name: complex(der.kw, der.kvar) for der in today.ders}
    today = with_availability(with_additions(today, study, names), shaped, undated, names)
    today = with_load_models(today, study)
    today = section_of(study).adjust(as_drawn(today), study.der, names)
    today, operable = _with_switches(today, study, names)
    today = with_limits(today, study.limits, names)
    losable: list[Element] = [*today.branches, *today.sources, *today.ders]
    lost = names.each("grid.outages", study.grid.outages, losable, "branches, sources and DERs")
    out = {element.name for element in lost}
    out |= set() if study.grid.connected else {source.name for source in today.sources}
    priority = dict.fromkeys((load.name for load in today.loads), 1.0)
    for name, weight in study.loads.priority.items():
        for load in names.match(f'loads.priority."{name}"', name, today.loads, "loads"):
            priority[load.name] = weight
    unsupplied = tuple(unsupplied_loads(today))
    priority |= dict.fromkeys(unsupplied, 0.0)
    text = "Not served in any plan, since they lack a phase. Check their nodes, and their lines'"
    noted = [Note("warning", text, unsupplied)] * bool(unsupplied)
    uncertainty = load_set(study, today, names, noted)
    names.check()

    network = without(today, out)
    partial = [s.name for s in today.switches if s.closed and s.open_at and s.name in operable]
    text = "Held as they are, since only some of their conductors are open"
    notes = (*today.notes, *noted, *([Note("default", text, tuple(partial))] if partial else []))
    operable -= out | set(partial)
    weights = np.array(list(priority.values()))
    case = Case(
        study,
        feeder,
        today,
        network,
        frozenset(out),
        frozenset(operable),
        weights,
        uncertainty,
        notes,
        unsupplied=unsupplied,
        present_kva=present,
        bands=band_margins(today, study.limits),
    )
    return with_faults(with_timeline(case) if rules.plans_outage else without_outage_keys(case))


def without(network: Network, names: set[str] | frozenset[str]) -> Network:
    """The network with these branches, sources and DERs out of service."""
    gone: list[Element] = [replace(b, enabled=False) for b in network.branches if b.name in names]
    gone += [replace(source, enabled=False) for source in network.sources if source.name in names]
    gone += [
        replace(der, kw=0.0, kvar=0.0, dispatchable=False, grid_forming=False)
        for der in network.ders
        if der.name in names
    ]
    changed = network.updated(gone)
    return regrounded(changed) if any(s.name in names for s in network.sources) else changed


def _at_hour(feeder: Network, study: Study) -> Network:
    hour = study.loads.hour
    if hour is None:
        return feeder
    if missing := missing_shapes(feeder):
        text = f"the feeder has no data for LoadShape.{missing[0]}. Restore its file."
        raise fault(study, "loads.hour", text)
    if not feeder.shapes:
        raise fault(study, "loads.hour", "the feeder has no load shapes. Remove this key.")
    steady = tuple(load.name for load in feeder.loads if not load.shape)
    ended = tuple(name for name, shape in feeder.shapes.items() if hour > shape.hours[-1])
    notes = [
        Note("default", text, listed)
        for text, listed in (
            (f"Loads with no shape keep their nominal power at hour {hour:g}", steady),
            (f"Shapes that end before hour {hour:g} repeat", ended),
        )
        if listed
    ]
    return replace(at_hour(feeder, hour), notes=(*feeder.notes, *notes))


def _with_switches(network: Network, study: Study, names: Names) -> tuple[Network, set[str]]:
    def lines(key: str, listed: tuple[str, ...] | str, among: tuple[Line, ...]) -> list[Line]:
        what = "switches" if key == "locked" else "lines"
        return (
            list(among) if listed == "all" else names.each(f"switching.{key}", listed, among, what)
        )

    extra = lines("operable", study.switching.operable, network.lines)
    extra += lines("breakers", study.switching.breakers, network.lines)
    network = network.updated(replace(line, is_switch=True) for line in extra)
    locked = {line.name for line in lines("locked", study.switching.locked, network.switches)}
    # A lock in the file is a tag on the switch, which only its full name lifts.
    named = {name.strip().lower() for name in study.switching.operable}
    tagged = [line.name for line in network.switches if line.locked and line.name not in locked]
    lifted = tuple(name for name in tagged if name.lower() in named)
    kept = tuple(name for name in tagged if name not in lifted)
    notes = [
        Note(kind, text, listed)  # type: ignore[arg-type]
        for kind, text, listed in (
            ("info", "Locked in the file. To free one, name it in switching.operable", kept),
            ("warning", "Locked in the file, but operable as the study names them", lifted),
        )
        if listed
    ]
    network = replace(network, notes=(*network.notes, *notes))
    return network, {line.name for line in network.switches} - locked - set(kept)
