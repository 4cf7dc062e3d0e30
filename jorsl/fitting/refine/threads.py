"""Runs independent fits side by side.

One fit alone leaves a core idle for most of its time, since neither compiling nor a free run can use two.
"""

import contextvars
import itertools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, wait
from typing import TypeVar

from jorsl.fitting import blas
from jorsl.precision import float64
from jorsl.threads import Pool

Result = TypeVar("Result")

THREADS = 2
"""This many jobs run at once, and each holds a Jacobian. They share BLAS's threads, which use any further cores."""
POLL_SECONDS = 0.2
"""The caller wakes this often while it waits, so that it notices an interrupt on every platform."""

_abandoned: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("abandoned", default=None)
"""Within a job, this is the event that its caller sets when it no longer wants the result. Elsewhere it is None."""
_one_caller = threading.Lock()
"""Callers take turns, since BLAS's number of threads belongs to the whole process."""


def side_by_side(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    """Runs the jobs and returns their results, in order. The caller must be in `float64`.

    The caller's thread takes each job from `jobs` when there is room for it. Jobs within a job run on its own thread.
    """
    waiting = iter(jobs)
    first_jobs = list(itertools.islice(waiting, THREADS))
    is_within_job = _abandoned.get() is not None
    if is_within_job or len(first_jobs) < THREADS:
        return [job() for job in itertools.chain(first_jobs, waiting)]

    abandoned = threading.Event()

    def run_job(job: Callable[[], Result]) -> Result:
        _abandoned.set(abandoned)
        with float64():
            return job()

    with (
        _one_caller,
        blas.at_most(max(blas.thread_count() // THREADS, 1)),
        Pool(THREADS) as pool,
    ):
        try:
            futures = [pool.submit(run_job, job) for job in first_jobs]
            running = set(futures)
            while running:
                done, running = wait(running, POLL_SECONDS, FIRST_COMPLETED)
                for future in done:
                    # A job's error is raised now, so that the others end early.
                    future.result()
                started = [pool.submit(run_job, job) for job in itertools.islice(waiting, len(done))]
                futures += started
                running.update(started)
        finally:
            abandoned.set()
    return [future.result() for future in futures]


def stop_if_abandoned() -> None:
    """Ends a job once its caller has been interrupted, or another job has failed."""
    abandoned = _abandoned.get()
    if abandoned is not None and abandoned.is_set():
        raise CancelledError
