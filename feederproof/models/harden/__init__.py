"""Storm hardening under decision-dependent failures, after Ma et al."""

from feederproof.models.harden.figures import conclude
from feederproof.models.harden.operation import resume
from feederproof.models.harden.solve import solve
from feederproof.models.harden.storm import METHODS

__all__ = ["METHODS", "conclude", "resume", "solve"]
