"""The `[schedule]` table."""

from feederproof.study.sections.base import Section


class Schedule(Section):
    """Settings of day-ahead scheduling."""
