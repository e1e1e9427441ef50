"""Keep the engine in a process of its own, so that no input can crash or hang ours.

The child starts on first use and serves every later read. It works in a scratch folder, within
limits on time and memory.
"""

import atexit
import faulthandler
import gc
import mmap
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from feederproof._errors import InputError
from feederproof.interop.opendss.engine import EngineError

MAX_SECONDS = 300.0
MAX_MEMORY_BYTES = 16 * 2**30
_PLACE_BYTES = 1024
_SERVE = f"import sys, {__name__} as child; child.serve(sys.argv[1])"
_lock = threading.RLock()
_children: dict[int, "_Child"] = {}  # by parent, as a forked process must not share one


class _Child:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="feederproof-"))
        (self.folder / "place").write_bytes(bytes(_PLACE_BYTES))
        self.process = subprocess.Popen(
            [sys.executable, "-c", _SERVE, str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            cwd=self.folder,
            env=os.environ
            | {
                "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
                "OPENDSSDIRECT_PY_USE_NUMPY": "1",
                "OPENBLAS_NUM_THREADS": "1",
            },
        )

    def call(self, method: str, arguments: tuple) -> tuple[bool, Any]:
        assert self.process.stdin and self.process.stdout
        pickle.dump((method, arguments, MAX_SECONDS), self.process.stdin)
        self.process.stdin.flush()
        return pickle.load(self.process.stdout)

    def place(self) -> str:
        return (self.folder / "place").read_bytes().partition(b"\0")[0].decode(errors="replace")

    def stop(self) -> None:
        self.process.kill()
        with suppress(OSError), self.process:
            pass
        shutil.rmtree(self.folder, ignore_errors=True)


def start() -> None:
    """Have a child ready, without waiting for it."""
    with _lock:
        if (child := _children.get(os.getpid())) and child.process.poll() is not None:
            _stop()
        if os.getpid() not in _children:
            _children[os.getpid()] = _Child()


@contextmanager
def connection(file: object) -> Iterator[Callable[..., Any]]:
    """A function that calls a method of the child's `Loader`. `file` is for messages."""

    def call(method: str, *arguments: Any) -> Any:
        child = _children[os.getpid()]
        try:
            succeeded, value = child.call(method, arguments)
        except (EOFError, OSError, pickle.UnpicklingError):
            place = child.place()
            _stop()
            raise InputError(
                f"{place or file}: OpenDSS crashed here, or ran beyond {MAX_SECONDS:g} s or "
                f"{MAX_MEMORY_BYTES >> 30} GiB. Check the sizes and counts that it is given."
            ) from None
        except BaseException:
            _stop()  # its answer would otherwise be taken for the next one's
            raise
        if succeeded:
            return value
        if not isinstance(value, InputError) or "OpenDSS says" in str(value):
            _stop()  # a command that the engine refused can leave its memory damaged
        if isinstance(value, EngineError):
            raise InputError(f"{file}: OpenDSS cannot build this circuit: {value}")
        raise value

    with _lock:
        start()
        yield call


@atexit.register
def _stop() -> None:
    if child := _children.pop(os.getpid(), None):
        child.stop()


def serve(folder: str) -> None:
    """Answer the parent until it goes away. `folder` is the scratch folder that it made."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # the engine prints
    sys.modules["pandas"] = None  # type: ignore[assignment]  # optional there, and slow to import
    _limit_resources()
    from dss import DSSException

    from feederproof.interop.opendss.loader import Loader

    with Path(folder, "place").open("r+b") as file:
        place = mmap.mmap(file.fileno(), _PLACE_BYTES)

    def mark(text: str) -> None:
        data = text.encode(errors="replace")[1 - _PLACE_BYTES :] + b"\0"
        place[: len(data)] = data

    loader = Loader(mark)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        method, arguments, seconds = pickle.load(sys.stdin.buffer)
        faulthandler.dump_traceback_later(seconds, exit=True)
        try:
            with no_collection():
                answer = True, getattr(loader, method)(*arguments)
        except InputError as error:
            answer = False, error
        except (EngineError, DSSException, MemoryError, UnicodeError) as error:
            answer = False, EngineError(" ".join(str(error).split())[:400])
        except Exception:
            answer = False, RuntimeError(traceback.format_exc())
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(answer, answers)
        answers.flush()
    place.close()
    shutil.rmtree(folder, ignore_errors=True)  # the parent may have been killed


def _limit_resources() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY_BYTES, MAX_MEMORY_BYTES))


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause the garbage collector, whose passes take a third of the time of a large read."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
