"""What AC has taught the energy model so far."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from feederproof.models.problems.partition.timeline.data import (
    Choice,
    Layouts,
    TimelineData,
)
from feederproof.models.search.layouts import FedArea


@dataclass(frozen=True, eq=False)
class RefusedArea:
    """An area that broke a limit in one period, at the best settings that were found for it.

    Shedding a block would lower that excess by its `relief`, and picking it up earlier by its
    `cold_relief`. The area may return with at least `needed` of these. With no `relief`, any other
    area will do. `stopped` lists the DERs that did not run, and `why` gives the limit in words.
    """

    period: int
    area: FedArea
    stopped: frozenset[int]
    why: str
    relief: Mapping[int, float] = field(default_factory=dict)
    cold_relief: Mapping[int, float] = field(default_factory=dict)
    needed: float = 0.0


class Scope(NamedTuple):
    """The timelines that are searched: those whose switching `changes` in at most so many periods
    that have no event; and with `on_tree`, only within one spanning tree."""

    changes: float
    on_tree: bool


WHOLE = Scope(math.inf, False)


class Lessons:
    """`drawn[light, period, block]` is the kW that DERs gave for each kW of a block's load.

    It has the losses and the loads' answer to voltage, and is NaN where AC has not measured it.
    The rest only steers the search, and no bound rests on it: the `refused` areas; the `rejected`
    sets of (period, choice, whether it is made); the kWh that is `withheld` from each DER, and
    the kW by which it is `derated` in each period; the `steady` periods, which keep the switching
    of the one before; and the `scope` of the search.
    """

    def __init__(self, data: TimelineData) -> None:
        self.drawn = np.full((2, *data.sourced.shape), np.nan)
        self.refused: list[RefusedArea] = []
        self.rejected: list[frozenset[tuple[int, Choice, bool]]] = []
        self.rings: dict[frozenset[int], list[int]] = {}  # of blocks, with their links
        self.withheld = np.zeros(len(data.ders))
        self.derated = np.zeros(data.in_service.shape)
        self.steady, self.scope = set[int](), WHOLE
        self._calm = data.calm

    @property
    def steers(self) -> bool:
        """Whether the search has been kept from any timeline that the energy model allows."""
        is_narrow = self.steady or self.scope != WHOLE
        return bool(self.refused or self.rejected or self.withheld.any() or is_narrow)

    @property
    def has_measured(self) -> bool:
        """Whether any losses are known."""
        return bool(np.isfinite(self.drawn).any())

    def rejects(self, layouts: Layouts) -> bool:
        """Whether a timeline has what was rejected, or changes where or more than it may."""
        changes = {t for t in self._calm if layouts[t].areas != layouts[t - 1].areas}
        if changes & self.steady or len(changes) > self.scope.changes:
            return True
        return any(
            all((choice in layouts[t].choices) == made for t, choice, made in each)
            for each in self.rejected
        )

    def factors(self) -> np.ndarray:
        """`drawn`, with the mean of what was measured for the rest."""
        known = np.isfinite(self.drawn)
        total = np.where(known, self.drawn, 0.0)
        every = np.where(known.any(), total.sum() / max(known.sum(), 1), 1.0)
        counts = known.sum(axis=1, keepdims=True)
        own = np.where(counts, total.sum(axis=1, keepdims=True) / np.maximum(counts, 1), every)
        return np.where(known, self.drawn, own)
