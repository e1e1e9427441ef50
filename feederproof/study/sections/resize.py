"""The `[resize]` table."""

from feederproof.study.sections.base import Section


class Resize(Section):
    """Settings of reconfiguration with renewable resizing."""
