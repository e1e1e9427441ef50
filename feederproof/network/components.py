"""Physical components with explicit terminals. Node 0 of every bus is ground."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from feederproof._text import some

Connection = Literal["wye", "delta"]
Node = tuple[str, int]
RatingOrigin = Literal["given", "default", "restated", "study"]


@dataclass(frozen=True)
class Terminal:
    """Where an element's conductors land: conductor k is on node `nodes[k]` of `bus`."""

    bus: str
    nodes: tuple[int, ...]

    def __str__(self) -> str:
        return ".".join([self.bus, *map(str, self.nodes)])


@dataclass(frozen=True, eq=False)
class Bus:
    """A bus, with what the survey derived for it.

    `phasors` holds each node's no-load voltage in pu at neutral taps: about 1 in size on a phase
    and about 0 on a neutral. `base_kv` is line to neutral, and 0 where no source can reach.
    `vmin_pu` and `vmax_pu` are its own limits, if it has any. Unless it `binds`, they are only
    reported.
    """

    name: str
    phasors: Mapping[int, complex]
    base_kv: float
    grounded: bool
    vmin_pu: float | None = None
    vmax_pu: float | None = None
    binds: bool = True

    @cached_property
    def phases(self) -> tuple[int, ...]:
        """The nodes that carry voltage."""
        return tuple(node for node, phasor in self.phasors.items() if abs(phasor) > 0.3)

    @property
    def neutral(self) -> int:
        """The explicit neutral node, or 0."""
        neutrals = (n for n, phasor in self.phasors.items() if n > 3 and abs(phasor) <= 0.3)
        return next(neutrals, 0)


@dataclass(frozen=True)
class CurrentLimit:
    """A limit on the sum of the currents in some conductors (from 0) at one terminal of a branch.

    `owner` is the fuse, relay, meter or wire that sets it. One that `trips` applies even where a
    study turns ratings off.
    """

    owner: str
    terminal: int
    conductors: tuple[int, ...]
    normal_amps: float
    emergency_amps: float
    trips: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Branch:
    """A passive element. `open_at` lists its open (terminal, conductor) pairs, from 0.

    `limits` come on top of its own rating. Unless it `binds`, all are only reported.
    """

    name: str
    terminals: tuple[Terminal, ...]
    enabled: bool = True
    open_at: frozenset[tuple[int, int]] = frozenset()
    limits: tuple[CurrentLimit, ...] = ()
    binds: bool = True

    @property
    def conductors(self) -> tuple[int, ...]:
        """The conductors that are closed at every terminal."""
        if not self.enabled:
            return ()
        broken = {conductor for _, conductor in self.open_at}
        return tuple(k for k in range(len(self.terminals[0].nodes)) if k not in broken)

    @property
    def closed(self) -> bool:
        """Whether any conductor that is not on ground joins the terminals."""
        nodes = self.terminals[0].nodes
        if not self.open_at:
            return self.enabled and any(nodes)
        return any(nodes[k] for k in self.conductors)


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Branch):
    """A line or a switch, as a pi section. `y_shunt_s` is the total of both ends.

    `rating_origin` is "default" where the file gives no rating and the amps are OpenDSS's own, and
    "restated" on a switch for which the file writes out those very amps, as exporters do.
    A rating from the "study" applies even where the study turns the file's off, and
    a "default" one is only reported. A line that the file has `locked` is not operated.
    """

    z_ohm: np.ndarray
    y_shunt_s: np.ndarray
    is_switch: bool = False
    locked: bool = False
    normal_amps: float = math.inf
    emergency_amps: float = math.inf
    rating_origin: RatingOrigin = "given"
    length_km: float | None = None
    code: str = ""


@dataclass(frozen=True)
class Winding:
    """One winding. `kv` is line to line, except on a one-phase unit, where it spans the coil."""

    connection: Connection
    kv: float
    kva: float
    r_percent: float
    tap: float = 1.0
    min_tap: float = 0.9
    max_tap: float = 1.1
    tap_steps: int = 32
    neutral_ohm: complex | None = None

    @property
    def tap_step(self) -> float:
        """The change in ratio of one step."""
        return (self.max_tap - self.min_tap) / max(self.tap_steps, 1)

    def steps_from(self, tap: float) -> tuple[int, int]:
        """The fewest and the most steps that can be taken from a tap; the first is not positive."""
        rooms = tap - self.min_tap, self.max_tap - tap
        down, up = (int(max(room, 0) / (self.tap_step or math.inf) + 1e-6) for room in rooms)
        return -down, up


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformer(Branch):
    """An n-winding transformer. Each terminal has `phases + 1` conductors.

    `x_percent` lists short-circuit reactances in the order 1-2, 1-3, ..., 2-3, ... All percentages
    are on the first winding's kVA. With `leads`, the low side of a delta-wye leads by 30 degrees.
    """

    phases: int
    windings: tuple[Winding, ...]
    x_percent: tuple[float, ...]
    no_load_percent: float = 0.0
    magnetising_percent: float = 0.0
    antifloat_ppm: float = 1.0
    leads: bool = False
    normal_kva: float = math.inf
    emergency_kva: float = math.inf
    rating_origin: RatingOrigin = "given"
    bank: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Capacitor(Branch):
    """A shunt bank: the admittance between its one terminal's nodes for each step, and states."""

    steps_s: tuple[np.ndarray, ...]
    states: tuple[bool, ...]
    controlled: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Primitive(Branch):
    """Any other linear element, kept as its primitive admittance."""

    y_s: np.ndarray
    normal_amps: float = math.inf
    emergency_amps: float = math.inf
    rating_origin: RatingOrigin = "given"


@dataclass(frozen=True)
class Regulator:
    """A tap changer on `winding` (from 0) of a transformer.

    `settings` are its control's, under OpenDSS's names, if it senses that winding. They are only
    passed on to other tools: here a tap stays where it settles, or where a plan puts it.
    """

    name: str
    transformer: str
    winding: int
    settings: tuple[tuple[str, float], ...] = ()


@dataclass(frozen=True)
class Protection:
    """A breaker, recloser or fuse. `owner` opens its branch at `terminal` (from 0) on a fault."""

    owner: str
    terminal: int = 0


@dataclass(frozen=True)
class FailureRate:
    """An element's permanent faults. With `is_default`, the rate is only OpenDSS's placeholder."""

    per_year: float
    repair_h: float
    is_default: bool = False
    default_repair: bool = False


@dataclass(frozen=True)
class LoadModel:
    """How power follows voltage, by OpenDSS's load model numbers (1 is constant power).

    Outside `vmin_pu` to `vmax_pu` the element tends to an impedance, reached at `vlow_pu`.
    """

    number: int = 1
    vmin_pu: float = 0.5
    vmax_pu: float = 1.5
    vlow_pu: float = 0.0
    exponents: tuple[float, float] = (1.0, 2.0)
    zipv: tuple[float, ...] = ()
    limit_current: bool = False
    balanced_current: bool = False


@dataclass(frozen=True, eq=False)
class Shape:
    """A series that repeats: `p[k]` holds at `hours[k]`, and the last hour ends the cycle.

    Values multiply a device's power, or with `actual` they are its kW and kvar. With no `q`, the
    power factor stays. `step_h` is the spacing of the hours, or 0 where it is uneven.
    """

    hours: np.ndarray
    p: np.ndarray
    q: np.ndarray | None = None
    step_h: float = 0.0
    actual: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Device:
    """A load or a DER. A wye terminal ends with its neutral; `kv` is as for a `Winding`.

    `shape` is its key in `Network.shapes`, or "" if its power does not vary.
    """

    name: str
    terminal: Terminal
    phases: int
    connection: Connection
    kv: float
    kw: float
    kvar: float
    model: LoadModel = LoadModel()
    shape: str = ""

    @property
    def legs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of nodes that share the power equally."""
        nodes = self.terminal.nodes
        if self.connection == "wye":
            return tuple((nodes[k], nodes[self.phases]) for k in range(self.phases))
        return tuple((nodes[k], nodes[(k + 1) % len(nodes)]) for k in range(self.phases))

    @property
    def leg_kv(self) -> float:
        """The rated voltage across one leg."""
        return leg_kv(self.kv, self.phases, self.connection)


@dataclass(frozen=True, eq=False, kw_only=True)
class Load(Device):
    """A load that draws `kw` and `kvar` at rated voltage."""

    customers: int = 1


@dataclass(frozen=True)
class VarControl:
    """A PV inverter's kvar as its kW moves: a fixed `kvar`, or `kvar_per_kw` for a power factor.

    `priority` says what it keeps at its kVA. If it `needs_sun`, it gives no kvar while it is off.
    """

    kvar: float = 0.0
    kvar_per_kw: float = 0.0
    priority: Literal["kvar", "kw", "pf"] = "pf"
    needs_sun: bool = False


@dataclass(frozen=True, eq=False, kw_only=True)
class Der(Device):
    """A generator, PV system or store that injects `kw` and `kvar`, within its ratings.

    `max_kw` is what it can give now, and `ramp` its real-time change as a share of `rated_kw`.
    A PV system's shape scales `panel_kw`, if that is given, and below `cut_in_kw` it is off.
    With no `var_control`, it keeps its present power factor.
    """

    kind: Literal["generator", "pv", "storage"]
    kva: float
    rated_kw: float
    max_kw: float
    min_kw: float = 0.0
    max_kvar: float = math.inf
    min_kvar: float = -math.inf
    dispatchable: bool = True
    grid_forming: bool = False
    ramp: float = math.inf
    cost_per_kwh: float = 0.0
    cost_per_hour: float = 0.0
    capacity_kwh: float = math.inf
    stored_kwh: float = math.inf
    reserve_kwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    panel_kw: float = 0.0
    cut_in_kw: float = 0.0
    var_control: VarControl | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Voltages `emf_v` behind `z_ohm`, from ground (or from `return_terminal`) to `terminal`.

    One that is not `grounded` is three-wire, and its `z_ohm` all but blocks the zero sequence.
    """

    name: str
    terminal: Terminal
    emf_v: np.ndarray
    z_ohm: np.ndarray
    pu: float = 1.0
    return_terminal: Terminal | None = None
    kva: float = math.inf
    enabled: bool = True
    grounded: bool = True


@dataclass(frozen=True)
class Note:
    """Something that was repaired, defaulted, left out or relaxed. A warning is always shown."""

    kind: Literal["repair", "default", "omission", "relaxed", "info", "warning"]
    text: str
    elements: tuple[str, ...] = field(default=())

    def __str__(self) -> str:
        return f"{self.text} ({some(self.elements, 4)})" if self.elements else self.text


def leg_kv(kv: float, phases: int, connection: Connection) -> float:
    """The voltage across one coil or leg of an element rated `kv`."""
    return kv / math.sqrt(3) if connection == "wye" and phases > 1 else kv
