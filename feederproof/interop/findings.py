"""What a reader finds on its way: faults that stop it, and notes that go with the network."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from feederproof._errors import InputError
from feederproof.network import Note

MAX_NODES = 2_000_000
_SHOWN = 40


class Unusable(Exception):
    """One element cannot be used. The message gives the cause and the fix."""


class Findings:
    """Collects the faults of a file, so that all are reported at once, and its notes."""

    def __init__(self, file: object) -> None:
        self.file = file
        self._faults: dict[str, None] = {}
        self._notes: dict[tuple[Any, str], list[str]] = {}

    def fault(self, place: str | int, text: str) -> None:
        """Record a fault at an element, or at a line number."""
        where = f":{place}" if isinstance(place, int) else f": {place}" if place else ""
        self.add(f"{self.file}{where}: {text}")

    def add(self, message: str) -> None:
        """Record a fault whose message holds its place."""
        self._faults[message] = None

    @contextmanager
    def at(self, place: str | int) -> Iterator[None]:
        """Record an `Unusable` raised inside, and go on after the block."""
        try:
            yield
        except Unusable as error:
            self.fault(place, str(error))
        except ArithmeticError:
            self.fault(place, "its numbers are too large or too small to use. Check their units.")

    def check(self) -> None:
        """Raise the faults so far, if there are any."""
        lines = list(self._faults)
        if lines:
            more = [f"And {len(lines) - _SHOWN} more."] * (len(lines) > _SHOWN)
            raise InputError("\n".join(lines[:_SHOWN] + more))

    def check_size(self, nodes: int) -> None:
        """Refuse a feeder beyond the stated size."""
        if nodes > MAX_NODES:
            raise InputError(f"{self.file}: more than {MAX_NODES:,} nodes. Split the feeder.")

    def note(self, kind: str, text: str, *elements: str) -> None:
        """Record a note. Notes with the same text are merged."""
        self._notes.setdefault((kind, text), []).extend(elements)

    def note_each(self, kind: str, text: str, elements: list[str]) -> None:
        """Record a note, if there is an element that it applies to."""
        if elements:
            self.note(kind, text, *elements)

    @property
    def notes(self) -> tuple[Note, ...]:
        """The notes so far."""
        return tuple(Note(*key, tuple(dict.fromkeys(names))) for key, names in self._notes.items())
