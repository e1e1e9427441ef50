"""How a proof gives up."""

from feederproof.validation.points import Points


class Unproved(Exception):
    """No enclosure can be given. The message says why, as a clause."""


class Unsolved(Unproved):
    """The power flow does not converge at `point`, which is in the set."""

    def __init__(self, message: str, point: Points) -> None:
        super().__init__(message)
        self.point = point
