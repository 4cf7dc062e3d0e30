import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import jorsl
from tests.data import assert_trees_close, siso

U, Y = siso(400)
LINES = [f"{u!r},{y!r}\n" for u, y in np.hstack([U, Y])[100:].tolist()]
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")


@pytest.fixture
def model():
    return jorsl.identify(U[:100], Y[:100], lags=1, learner="optimal-rate")[0]


@pytest.fixture
def path(model, tmp_path):
    jorsl.save(tmp_path / "model.npz", model)
    return tmp_path / "model.npz"


def started(path, *options):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    return subprocess.Popen(
        [sys.executable, "-m", "jorsl", "stream", path, *options], text=True, bufsize=1, **pipes
    )


def test_a_header_reorders_and_bad_lines_are_reported_as_missing(model, path):
    with started(path, "--json") as process:
        out, err = process.communicate("time;Y1;u1\n\n0;0,5;0,25\ngarbage\n2;oops;0.75\r\n3;1;1", timeout=120)
    expected, trace = jorsl.update(model, [0.25, np.nan, 0.75, 1], [0.5, np.nan, np.nan, 1])
    answers = [json.loads(line) for line in out.splitlines()]
    assert [answer["prediction"]["y1"] for answer in answers] == trace.prediction[:, 0].tolist()
    assert [answer["status"] for answer in answers] == ["ok", "missing", "missing", "ok"]
    assert process.returncode == 0 and "line 4: expected 3 values" in err and "line 5, column 'y1'" in err
    assert_trees_close(jorsl.load(path).state, expected.state, atol=0)


@posix_only
@pytest.mark.parametrize("kind", [signal.SIGINT, signal.SIGTERM])
def test_each_row_is_answered_at_once_and_a_signal_saves_them_all(model, path, kind):
    expected, trace = jorsl.update(model, U[100:105], Y[100:105])
    with started(path, "--every", "1000") as process:
        for line, prediction in zip(LINES, trace.prediction, strict=False):
            process.stdin.write(line)
            assert float(process.stdout.readline()) == prediction[0]
        assert jorsl.load(path).samples == 100
        process.send_signal(kind)
        assert (process.wait(60), process.stderr.read()) == (0, "")
    assert_trees_close(jorsl.load(path).state, expected.state, atol=0)


@posix_only
def test_stopped_at_any_moment_it_leaves_a_model_that_loads(model, path):
    with started(path, "--every", "0") as process:
        process.stdin.write("".join(LINES))
        for _ in range(2):
            process.stdout.readline()
        # A stopped process leaves on disk what a killed one would, so one process shows many moments.
        for pause in np.random.default_rng(0).uniform(0, 0.003, 40):
            time.sleep(pause)
            process.send_signal(signal.SIGSTOP)
            try:
                seen = jorsl.load(path)
            finally:
                process.send_signal(signal.SIGCONT)
            assert_trees_close(
                seen.state, jorsl.update(model, U[100 : seen.samples], Y[100 : seen.samples])[0].state, atol=0
            )
        process.kill()
    assert jorsl.load(path).samples > 100
