"""The `[reconfigure]` table."""

from feederproof.study.sections.base import Section


class Reconfigure(Section):
    """Settings of reconfiguration for least loss."""
