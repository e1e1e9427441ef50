"""Write our own files: whole or not at all, and never beside or over the user's."""

import csv
import io
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feederproof._errors import InputError

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def csv_text(table: Mapping[str, Sequence[Any]]) -> str:
    """A table as CSV. Text that a spreadsheet would run as a formula gets a leading quote."""

    def cell(value: Any) -> Any:
        return (
            f"'{value}"
            if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA)
            else value
        )

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(cell, table))
    writer.writerows(map(cell, row) for row in zip(*table.values(), strict=True))
    return text.getvalue()


def check_folder(folder: Path, inputs: Iterable[str | Path]) -> None:
    """Refuse a folder that holds an input, or that cannot be written."""
    target = folder.resolve()
    for path in map(Path, inputs):
        if path.resolve().parent == target:
            raise InputError(
                f"{folder}: it holds your file {path.name}. Give the output its own folder."
            )
    existing = next(parent for parent in (target, *target.parents) if parent.exists())
    try:
        Path(tempfile.mkdtemp(prefix=".feederproof-", dir=existing)).rmdir()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror}. Choose another folder."
        ) from None


def check_file(path: Path, inputs: Iterable[str | Path]) -> None:
    """Refuse a file that is one of the inputs."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file.")
    if path.exists() and any(Path(each).exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path}: this is one of your input files. Choose another name.")


def write_files(folder: Path, files: Mapping[str, str], stale: Iterable[str] = ()) -> None:
    """Write all files aside, then move them into place, and remove the `stale` ones."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".feederproof-", dir=folder))
        try:
            for name, text in files.items():
                (staging / name).write_text(text, encoding="utf-8", newline="")
            with on_interrupt(lambda: None):
                for name in files:
                    (staging / name).replace(folder / name)
                for name in set(stale) - set(files):
                    (folder / Path(name).name).unlink(missing_ok=True)
        finally:
            shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror}. Choose another folder."
        ) from None


@contextmanager
def on_interrupt(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` on Ctrl-C, in place of raising KeyboardInterrupt."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGINT, lambda *_: action())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
