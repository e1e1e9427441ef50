"""A validated restoration plan for a fault in every section (N-1), and reliability from them."""

import os
import pickle
import time
from contextlib import closing
from functools import lru_cache, partial
from pathlib import Path

from feederproof._output import uninterrupted
from feederproof.study.case import Case
from feederproof.study.contingencies import FaultOutcome
from feederproof.study.faults import Fault
from feederproof.study.solution import Progress, silent
from feederproof.validation.workers import Workers
from feederproof.workflow.contingencies.planner import FaultPlanner
from feederproof.workflow.contingencies.result import Contingencies, finished_before, gathered, save
from feederproof.workflow.contingencies.sections import FaultList, list_faults
from feederproof.workflow.prepare import StudyLike, as_study

__all__ = ["Contingencies", "contingencies"]

_SAVE_EVERY_S = 30.0


def contingencies(
    study: StudyLike,
    *,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Contingencies:
    """Trip, isolate and restore a fault in each section of a partition study's feeder.

    Nothing is written, unless `out` names a folder. Faults are then saved there as they are
    finished, and a second call resumes an unfinished sweep. Ctrl-C gives the finished faults.
    """
    began, report, study = time.monotonic(), progress or silent, as_study(study)
    workers, folder = Workers(study.validation.workers, scheduler), Path(out) if out else None
    report("reading the feeder")
    faults = list_faults(study)
    done = finished_before(faults, folder) if folder else {}
    resumed, saved = len(done), time.monotonic()
    left = [fault for name, fault in faults.located.items() if name not in done]
    left.sort(key=lambda fault: -len(fault.tripped))  # so that no slow one comes last

    def so_far() -> Contingencies:
        return gathered(faults, done, resumed, time.monotonic() - began)

    results = workers.as_finished(
        FaultPlanner(faults.case).outcome, partial(_elsewhere, faults), left
    )
    try:
        with closing(results):
            for _, outcome in results:
                done[outcome.fault] = outcome
                report(f"planned {len(done):,} of {len(faults.located):,} faults")
                if folder and time.monotonic() > saved + _SAVE_EVERY_S:
                    save(so_far(), folder, with_report=False)
                    saved = time.monotonic()
    except KeyboardInterrupt:
        if not done:
            raise
    with uninterrupted():
        return save(so_far(), folder) if folder else so_far()


def _elsewhere(faults: FaultList) -> "partial[FaultOutcome]":
    return partial(_outcome, pickle.dumps(faults.case))


def _outcome(pickled: bytes, fault: Fault) -> FaultOutcome:
    return _planner(pickled).outcome(fault)


@lru_cache(1)
def _planner(pickled: bytes) -> FaultPlanner:
    """A worker assembles the network once, for all of its faults."""
    case: Case = pickle.loads(pickled)
    return FaultPlanner(case)
