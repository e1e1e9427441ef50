"""Progress on standard error: one live line on a terminal, and plain lines when piped."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PIPED_EVERY_S = 5.0


def printable(text: str) -> str:
    """Text with no control characters, which a name from a file could use to drive a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


@contextmanager
def progress(quiet: bool, verbose: bool) -> Iterator[Callable[[str], None]]:
    """A function that shows what is going on."""
    began = last = time.monotonic()

    def stamped(text: str) -> str:
        return f"[{time.monotonic() - began:6.1f} s] {printable(text)}"

    def line(text: str) -> None:
        nonlocal last
        if verbose or time.monotonic() > last + _PIPED_EVERY_S or "Ctrl-C" in text:
            last = time.monotonic()
            print(stamped(text), file=sys.stderr, flush=True)

    if quiet:
        yield lambda _: None
    elif verbose or not sys.stderr.isatty():
        yield line
    else:
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("starting") as status:
            yield lambda text: status.update(Text(stamped(text)))
