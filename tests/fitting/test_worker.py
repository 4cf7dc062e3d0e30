"""The second process, on calls that need no JAX."""

import functools
import gc
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jorsl.fitting import worker as module
from jorsl.fitting.worker import Worker

WAIT_FOR_FILE = "import os, time\nwhile not os.path.exists({!r}): time.sleep(0.01)"
EXITS_MEANWHILE = """
import functools, os, time
from jorsl.fitting.worker import WORKER
first = WORKER.submit(os.getpid)
while first.call:
    time.sleep(0.01)
endless = WORKER.submit(functools.partial(time.sleep, 1000))
time.sleep(0.1)
print(first.result, flush=True)
{}
"""


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def over(job):
    until(lambda: job.call is None)
    return job


@pytest.fixture
def worker():
    worker = Worker()
    yield worker
    worker._close()


def test_a_newer_job_takes_the_place_of_one_that_waits_and_not_of_one_that_runs(worker, tmp_path):
    running = worker.submit(functools.partial(exec, WAIT_FOR_FILE.format(str(tmp_path / "go"))))
    until(lambda: not worker._waiting)
    old = worker.submit(functools.partial(print, "stray output"), outdated=[running])
    other = worker.submit(time.time_ns)
    new = worker.submit(time.time_ns, outdated=[running, old])
    worker.submit(functools.partial(os.mkdir, tmp_path / "unwanted"))
    gc.collect()
    last = worker.submit(functools.partial(print, "stray output", flush=True))
    (tmp_path / "go").touch()
    assert over(last).failure is None and not (tmp_path / "unwanted").exists()
    assert old.is_replaced and not running.is_replaced and new.result < other.result


def test_a_failure_is_told_and_the_next_job_is_done_all_the_same(worker):
    jobs = [
        worker.submit(call)
        for call in (functools.partial(int, "x"), functools.partial(os._exit, 7), os.getpid)
    ]
    raised, died, sound = map(over, jobs)
    assert (
        raised.failure.startswith("ValueError: invalid literal") and "ended with the code 7" in died.failure
    )
    assert sound.failure is None and sound.result != os.getpid()


def test_a_python_that_cannot_be_started_is_a_failure(worker, monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    assert "no-such-python" in over(worker.submit(os.getpid)).failure


def test_an_idle_process_ends_and_is_started_again(worker, monkeypatch):
    monkeypatch.setattr(module, "IDLE_SECONDS", 0.05)
    first = over(worker.submit(os.getpid)).result
    until(lambda: worker._process is None)
    assert over(worker.submit(os.getpid)).result not in (None, first)


@pytest.mark.skipif(sys.platform != "linux", reason="it looks for the process in /proc")
@pytest.mark.parametrize("end", ["", "os._exit(0)"], ids=["exits", "dies"])
def test_a_job_under_way_neither_holds_up_the_interpreter_nor_outlives_it(end):
    script = EXITS_MEANWHILE.format(end)
    done = subprocess.run(
        [sys.executable, "-X", "dev", "-c", script], capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    status = Path("/proc", done.stdout.strip(), "stat")
    until(lambda: not status.exists() or " Z " in status.read_text())
