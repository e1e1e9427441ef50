"""Robust partitioning into microgrids, after Moring et al."""

from feederproof.models.partition.solve import METHODS, solve, stand_by

__all__ = ["METHODS", "solve", "stand_by"]
