"""Two-stage robust optimisation: `min_x c'x + max_u min_y b'y`. Nothing here knows about power."""

from feederproof.models.robust.ccg import solve_ccg
from feederproof.models.robust.cutting_plane import solve_cutting_plane
from feederproof.models.robust.matrices import Matrices, UncertaintySet
from feederproof.models.robust.outcome import Options, Outcome
from feederproof.models.robust.problem import TwoStageProblem

__all__ = [
    "Matrices", "Options", "Outcome", "TwoStageProblem", "UncertaintySet", "solve_ccg",
    "solve_cutting_plane",
]  # fmt: skip
