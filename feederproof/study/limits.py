"""The limits of a study, and the margins by which single ones are moved."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from feederproof.network import Der

ANY = "*"
IN_PU = ("vmin", "vmax", "unbalance")  # the other kinds are shares of a rating
VOLTAGE_WEIGHT = 5.0  # 0.01 pu counts as much as 5 % of a rating
UNMONITORED_PU = (0.6, 1.4)  # for a model that needs a range where no limit binds


class Check(NamedTuple):
    """One limit on one element.

    `vmin` and `vmax` are in pu on `bus <name>`; `loading` is a share of a branch's rating, and
    `unbalance` a share of the positive sequence. On a grid former or a source, `kva` is a share of
    its rating on one phase, `kvar_max` and `kvar_min` are shares of its kVA, and `kw`, `ramp` and
    `energy`, each with `_max` or `_min`, are shares of its rated kW. `detail` names the phase.
    """

    kind: str
    element: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.kind} at {self.element}" + (f" phase {self.detail}" if self.detail else "")


class Checks(Sequence[Check]):
    """Many checks, by their kinds and (element, detail) pairs. Each is made when it is read."""

    def __init__(self, kinds: np.ndarray, names: list[tuple[str, str]]) -> None:
        self._kinds, self._names = kinds, names

    def __len__(self) -> int:
        return len(self._names)

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return Checks(self._kinds[k], self._names[k])
        return Check(str(self._kinds[k]), *self._names[k])

    def rows(self, checks: Collection[Check]) -> Iterator[tuple[int, Check]]:
        """Where these checks stand."""
        names = {check[1:] for check in checks}
        found = ((k, self[k]) for k, name in enumerate(self._names) if name in names)
        return (pair for pair in found if pair[1] in checks)

    def __iter__(self) -> Iterator[Check]:
        pairs = zip(self._kinds.tolist(), self._names, strict=True)
        return (Check(kind, *name) for kind, name in pairs)


@dataclass(frozen=True, eq=False)
class Margins:
    """How much tighter than stated each limit is, in its own unit; negative is looser.

    A margin on the element `ANY` stands for those of its kind that have none.
    `linearisation_bias` holds, for tolerated limits, the negative margin that makes LinDist3Flow
    agree with AC as built. `bands` holds, by kind and bus, how much tighter than the study's band
    a bus's own is. The case sets it, and it counts on top of every other margin.
    """

    by_check: Mapping[Check, float] = field(default_factory=dict)
    linearisation_bias: Mapping[Check, float] = field(default_factory=dict)
    bands: Mapping[tuple[str, str], float] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.by_check)

    def __add__(self, other: "Margins") -> "Margins":
        checks = {**self.by_check, **other.by_check}
        return Margins(
            {check: self._moved(check) + other._moved(check) for check in checks},
            other.linearisation_bias or self.linearisation_bias,
            self.bands,
        )

    def __getitem__(self, check: Check) -> float:
        return self._moved(check) + self.own(check)

    def own(self, check: Check) -> float:
        """The part of a margin that is only its bus's own band."""
        return self.bands.get((check.kind, check.element), 0.0)

    def loosest(self, kind: str) -> float:
        """A margin of this kind that none is below, and that is at most 0."""
        moved = (margin for check, margin in self.by_check.items() if check.kind == kind)
        own = (margin for (of, _), margin in self.bands.items() if of == kind)
        return min([0.0, *moved]) + min([0.0, *own])

    def _moved(self, check: Check) -> float:
        known = self.by_check.get(check)
        return self.by_check.get(Check(check.kind, ANY), 0.0) if known is None else known

    def of(self, kind: str, monitored: Sequence[tuple[str, str]]) -> np.ndarray:
        """The margins of one kind on some (element, detail) pairs."""
        if kind not in self._kinds:
            return np.zeros(len(monitored))
        default, get = self[Check(kind, ANY)], self.by_check.get
        own = self.bands.get
        return np.array([get((kind, *n), default) + own((kind, n[0]), 0.0) for n in monitored])  # type: ignore[call-overload]

    def on(self, kind: str, element: str) -> float:
        """The tightest margin of one kind over an element's phases."""
        moved = self._by_element.get((kind, element), self[Check(kind, ANY)])
        return moved + self.bands.get((kind, element), 0.0)

    @cached_property
    def _kinds(self) -> set[str]:
        return {key[0] for key in (*self.by_check, *self.bands)}

    @cached_property
    def _by_element(self) -> dict[tuple[str, str], float]:
        tightest: dict[tuple[str, str], float] = {}
        for (kind, element, _), margin in self.by_check.items():
            tightest[kind, element] = max(margin, tightest.get((kind, element), margin))
        return tightest


def energy_window(der: Der, hours: float) -> tuple[float, float]:
    """The least and most kW that a store can hold for this long."""
    if not np.isfinite(der.capacity_kwh):
        return -np.inf, np.inf
    room = max(der.capacity_kwh - der.stored_kwh, 0) / der.charge_efficiency
    spare = max(der.stored_kwh - der.reserve_kwh, 0) * der.discharge_efficiency
    return -room / hours, spare / hours
