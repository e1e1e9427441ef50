"""The `[uncertainty]` table."""

from typing import Annotated

from pydantic import Field

from feederproof.study.sections.base import Count, Name, NonNegative, Section, Share


class Uncertainty(Section):
    """How far the loads may stray."""

    load: Share = 0.0
    """Each load lies within this share of nominal, at its own power factor."""
    budget: NonNegative | None = None
    """Total deviation, in whole loads or zones."""
    loads: tuple[Name, ...] | None = None
    """Only these loads vary."""
    zones: Annotated[Count, Field(ge=1)] | dict[str, tuple[Name, ...]] | None = None
    """Loads that move together: a number of zones to form, or the loads of each zone."""
