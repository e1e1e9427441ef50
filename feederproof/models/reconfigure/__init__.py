"""Robust reconfiguration for least loss, after Lee et al."""

from feederproof.models.reconfigure.compare import conclude
from feederproof.models.reconfigure.solve import METHODS, solve

__all__ = ["METHODS", "conclude", "solve"]
