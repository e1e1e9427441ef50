"""Run independent tasks here, in local processes, or on a Dask cluster, with the same results."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from feederproof._errors import InputError

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_WORTH_STARTING_S = 6.0  # of remaining work, below which starting processes does not pay
_ATTEMPTS = 3


@dataclass(frozen=True)
class Workers:
    """`count` local processes (None: one for each core, if it pays), or a Dask `scheduler`."""

    count: int | None = None
    scheduler: str | None = None

    def map(
        self,
        here: Callable[[_Task], _Result],
        elsewhere: Callable[[], Callable[[_Task], _Result]],
        tasks: Sequence[_Task],
    ) -> Iterator[_Result]:
        """Each task's result, in order. `elsewhere` makes the picklable equal of `here`."""
        count, done, began = self.count or _cores(), 0, time.monotonic()
        while done < len(tasks) and not self.scheduler:
            spent, left = time.monotonic() - began, len(tasks) - done
            pays = self.count or (spent > 1 and spent / done * left > _WORTH_STARTING_S)
            if count > 1 and left > 1 and pays:
                break
            yield here(tasks[done])
            done += 1
        function = elsewhere() if done < len(tasks) else here
        for _ in range(_ATTEMPTS):
            if done == len(tasks):
                return
            with self._executor(count) as executor:
                try:
                    futures = [executor.submit(function, task) for task in tasks[done:]]
                    while futures:
                        yield futures.pop(0).result()
                        done += 1
                except Exception as error:
                    # A worker was killed: what it had in hand is given out again.
                    if not _is_loss(error):
                        raise
        yield from map(here, tasks[done:])

    @contextmanager
    def _executor(self, count: int) -> Iterator[Executor]:
        if self.scheduler is None:
            from loky import ProcessPoolExecutor

            executor = ProcessPoolExecutor(count, env={"OPENBLAS_NUM_THREADS": "1"})
            try:
                yield executor
            except BaseException:
                executor.shutdown(kill_workers=True)
                raise
            executor.shutdown()
            return
        try:
            from distributed import Client

            client = Client(self.scheduler, timeout=10, set_as_default=False)
        except ImportError:
            raise InputError(
                "--scheduler needs Dask: pip install 'feederproof[cluster]'."
            ) from None
        except (OSError, ValueError):
            raise InputError(
                f"--scheduler {self.scheduler}: no Dask scheduler answers there. "
                "Start one, or leave the option out."
            ) from None
        with client:
            yield client.get_executor(pure=False)


def _is_loss(error: Exception) -> bool:
    return (
        isinstance(error, BrokenExecutor | CancelledError) or type(error).__name__ == "KilledWorker"
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
