"""Robust partitioning into microgrids, after Moring et al."""

from feederproof.models.partition.solve import METHODS, solve

__all__ = ["METHODS", "solve"]
