"""The `[harden]` table."""

from feederproof.study.sections.base import Section


class Harden(Section):
    """Settings of storm hardening."""
