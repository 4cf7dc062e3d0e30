"""A pool of threads that still does its work once the main thread has ended."""

import contextvars
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class Pool(Executor):
    """A `ThreadPoolExecutor`, but a job for which no thread can be had is done at once by the caller.

    Python refuses new pools and jobs from the moment that the main thread ends, although other threads may go on for
    hours.
    """

    def __init__(self, threads: int) -> None:
        self._pool: Executor | None = None
        try:
            # Even this import is refused by then, unless it came earlier.
            from concurrent.futures import ThreadPoolExecutor
        except RuntimeError:
            return
        self._pool = ThreadPoolExecutor(threads)

    def submit(self, job: Callable[..., Any], /, *args: Any, **named: Any) -> Future[Any]:
        try:
            if self._pool:
                return self._pool.submit(job, *args, **named)
        except RuntimeError:
            pass
        done: Future[Any] = Future()
        try:
            # As on a thread, what the job sets in its context stays there.
            done.set_result(contextvars.copy_context().run(job, *args, **named))
        except Exception as error:
            done.set_exception(error)
        return done

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        if self._pool:
            self._pool.shutdown(wait, cancel_futures=cancel_futures)
