"""Reconfiguration with renewable resizing, after Zhang et al."""

from feederproof.models.resize.solve import METHODS, conclude, resume, solve

__all__ = ["METHODS", "conclude", "resume", "solve"]
