"""Work that goes on in a thread after the main one has ended."""

import subprocess
import sys

import pytest

LATE_POOL = """
import contextvars, threading
{}

def work():
    threading.main_thread().join()
    from jorsl.threads import Pool

    name = contextvars.ContextVar("name", default="the caller's")
    with Pool(2) as pool:
        jobs = pool.submit(pow, 2, 3), pool.submit(int, "x"), pool.submit(name.set, "the job's")
    print(jobs[0].result(), type(jobs[1].exception()).__name__, name.get())

threading.Thread(target=work).start()
"""


@pytest.mark.parametrize("first", ["", "import concurrent.futures.thread"])
def test_a_pool_does_its_jobs_although_python_would_refuse_them(first):
    done = subprocess.run([sys.executable, "-c", LATE_POOL.format(first)], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("8 ValueError the caller's\n", "")
