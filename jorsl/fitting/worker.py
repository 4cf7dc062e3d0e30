"""A second process, which does fits in the background.

A fit makes many short calls to NumPy, and holds the GIL between them. On a thread it would hold up each of the caller's
own calls. `multiprocessing` does not serve either: a fork is not safe once JAX has started, and a spawned process runs
the user's script again unless that is guarded.
"""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from typing import Any

IDLE_SECONDS = 60.0
"""The process ends after this long with nothing to do, since it holds some 300 MB. It takes seconds to start again."""
NICENESS = 10
"""It runs at this much lower a priority, so that on a busy machine the caller goes first."""


class Job:
    """A call that is waiting, under way or over."""

    def __init__(self, call: Callable[[], Any] | None, result: Any = None) -> None:
        self.call = call
        """It can be pickled. It is None once the job is over, or has been replaced."""
        self.result = result
        self.failure: str | None = None
        """Why there is no result, until that has been reported."""
        self.is_replaced = False


class Worker:
    """Does one job at a time, in the order in which they came. A job that nobody holds any more is left out."""

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: list[weakref.ref[Job]] = []
        self._is_serving = False
        self._process: subprocess.Popen[bytes] | None = None
        atexit.register(self._kill)

    def submit(self, call: Callable[[], Any], outdated: Iterable[Job] = ()) -> Job:
        """Returns the job for a call. It takes the place in the queue of an `outdated` job that has not begun."""
        job = Job(call)
        with self._changed:
            old = next((old for old in outdated if weakref.ref(old) in self._waiting), None)
            if old:
                self._waiting[self._waiting.index(weakref.ref(old))] = weakref.ref(job)
                old.call = None
                old.is_replaced = True
            else:
                self._waiting.append(weakref.ref(job))
            if not self._is_serving:
                threading.Thread(target=self._serve, name="jorsl-worker", daemon=True).start()
                self._is_serving = True
            self._changed.notify()
        return job

    def _serve(self) -> None:
        while True:
            with self._changed:
                if not self._changed.wait_for(lambda: self._waiting, IDLE_SECONDS):
                    self._close()
                    self._is_serving = False
                    return
                job = self._waiting.pop(0)()
            if job:
                job.result, job.failure = self._outcome(job.call)
                job.call = None

    def _outcome(self, call: Callable[[], Any] | None) -> tuple[Any, str | None]:
        """Has the process make a call, and returns the result and the reason for a failure."""
        try:
            self._process = process = self._process or _started()
            assert process.stdin and process.stdout
            pickle.dump(call, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, BrokenPipeError, pickle.UnpicklingError):
            return None, f"its process ended with the code {self._close()}"
        except Exception as error:
            self._close()
            return None, f"its process could not be used: {error}"

    def _close(self) -> int | None:
        """Ends the process, if there is one, and returns its exit code."""
        process = self._kill()
        self._process = None
        for pipe in (process.stdin, process.stdout) if process else ():
            with contextlib.suppress(OSError):
                assert pipe
                pipe.close()
        return process.returncode if process else None

    def _kill(self) -> "subprocess.Popen[bytes] | None":
        if process := self._process:
            process.kill()
            process.wait()
        return process


def _started() -> "subprocess.Popen[bytes]":
    """Starts a Python that imports what this one does, and that claims no GPU."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-P", "-c", f"import {__name__} as worker; worker.answer_calls()"]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment)


def answer_calls() -> None:
    """Is the second process. It ends at once when its input does, as that does even if the first process is killed."""
    # Ctrl-C in a terminal or a notebook is meant for the first process, which may carry on.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if hasattr(os, "nice"):
        os.nice(NICENESS)
    # Whatever a library prints must stay out of the answers.
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    calls: queue.SimpleQueue[Callable[[], Any]] = queue.SimpleQueue()

    def read() -> None:
        try:
            while True:
                calls.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(1)

    threading.Thread(target=read, daemon=True).start()
    answer: tuple[Any, str | None]
    while True:
        try:
            answer = calls.get()(), None
        except Exception as error:
            answer = None, f"{type(error).__name__}: {error}"
        pickle.dump(answer, answers)
        answers.flush()


WORKER = Worker()
"""All models share this one. It has no thread and no process until it is given a job."""
