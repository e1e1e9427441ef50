"""The `[loads]` table."""

from typing import Annotated, Literal

from pydantic import Field

from feederproof.study.sections.base import (
    NonNegative,
    Number,
    Positive,
    Section,
)

ColdLoad = Annotated[Number, Field(ge=1, le=10)]


class LoadsSection(Section):
    """How loads behave and what they are worth."""

    model: Literal["file", "constant_power"] = "file"
    """Keep each load's voltage dependence, or make all constant power."""
    band: Literal["wide", "file"] = "wide"
    """Loads keep that model from 0.5 to 1.5 pu, or only between their own `VMinpu` and `VMaxpu`,
    as in OpenDSS. Below those they draw less, which can hide a low voltage."""
    priority: dict[str, NonNegative] = Field(default_factory=dict)
    """Weight of each load's kW, by name or pattern; 1 by default."""
    hour: NonNegative | None = None
    """Take loads and PV from the feeder's load shapes at this hour."""
    cold_load: ColdLoad = 1.0
    """A load that has been dark draws this multiple when it is picked up."""
    cold_loads: dict[str, ColdLoad] = Field(default_factory=dict)
    """In a timeline, the multiples of loads that have their own, by name or pattern."""
    cold_load_h: Positive = 0.5
    """How long that lasts."""
