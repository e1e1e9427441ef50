"""Time and peak memory of a call, in a fresh process."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).resolve().parent.parent
CASES = ROOT / "cases"


class Measured(NamedTuple):
    """The median time, the process's peak memory, and what the last call returned."""

    seconds: float
    peak_mb: float
    value: Any


def corpus() -> Path:
    """The folder of public feeders."""
    folder = Path(os.environ.get("FEEDERPROOF_CORPUS", ROOT.parent / "shared" / "feeders"))
    if not folder.is_dir():
        sys.exit("Set FEEDERPROOF_CORPUS to the folder of public feeders.")
    return folder.resolve()


def measure(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measured:
    """Call a module-level function in a new process. Importing its module is not timed."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(timed, function, *arguments, repeats=repeats).result()


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 1) -> Measured:
    """Call a function in this process."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        value = function(*arguments)
        times.append(time.perf_counter() - began)
    return Measured(statistics.median(times), _peak_mb(), value)


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would count the parent's peak too
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
