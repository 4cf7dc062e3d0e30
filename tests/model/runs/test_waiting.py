"""`wait=False`, with a worker whose jobs are done when the test says so."""

import dataclasses
import functools
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from jorsl.fitting.worker import WORKER, Worker
from jorsl.model import stored
from tests.data import lag, levels, noisy

U = levels(800)
Y = noisy(lag(U))
PLAN = levels(20, seed=3)


class Paused(Worker):
    """It has no thread, so its queue stays as it is."""

    def __init__(self):
        super().__init__()
        self._is_serving = True

    def do_next(self, failure=None):
        job = self._waiting.pop(0)()
        job.result = None if failure else job.call()
        job.failure = failure
        job.call = None


@pytest.fixture
def worker(monkeypatch):
    monkeypatch.setattr(stored, "WORKER", paused := Paused())
    return paused


@pytest.fixture
def model():
    start, _ = jorsl.identify([], [], lags=2, learner="linear", scaling=jorsl.Scaling.fit(U, Y))
    return jorsl.update(start, U[:256], Y[:256])[0]


def later(model, rows):
    return jorsl.update(model, U[model.samples :][:rows], Y[model.samples :][:rows])[0]


def with_bank_of(model, other):
    return dataclasses.replace(
        model, stored=dataclasses.replace(model.stored, fitted=[other.stored.fit()], is_padded=True)
    )


def test_until_a_bank_is_ready_the_one_step_model_runs_and_nothing_is_fitted(model, worker, monkeypatch):
    monkeypatch.setattr(stored, "fit_bank", None)
    bare = dataclasses.replace(model, stored=dataclasses.replace(model.stored, bank_settings=None))
    forecast, std = jorsl.forecast(model, PLAN, wait=False, return_std=True)
    assert_array_equal(forecast, jorsl.forecast(bare, PLAN))
    assert_array_equal(jorsl.simulate(model, U, Y[:30], wait=False), jorsl.simulate(bare, U, Y[:30]))
    plant = jorsl.dynamics(model, wait=False)
    assert_allclose(jax.lax.scan(plant.step, plant.init(), PLAN)[1], forecast, atol=1e-4)
    assert np.isfinite(std).all() and len(worker._waiting) == 1


def test_a_run_takes_the_last_bank_of_its_own_past_and_one_fit_waits_at_most(model, worker):
    jorsl.forecast(model, PLAN, wait=False)
    moved = model
    for _ in range(3):
        moved = later(moved, 16)
        jorsl.forecast(moved, PLAN, wait=False)
    assert len(worker._waiting) == 1
    worker.do_next()
    newest = later(moved, 100)
    assert_array_equal(
        jorsl.forecast(newest, PLAN, wait=False), jorsl.forecast(with_bank_of(newest, moved), PLAN)
    )
    # The oldest model has not seen those rows, and its own fit was replaced, so that is begun again.
    assert not model.stored.without_waiting(False)[0].fit() and len(worker._waiting) == 2


def test_a_bank_that_was_waited_for_serves_too(model, worker):
    waited = jorsl.forecast(model, PLAN)
    assert_allclose(jorsl.forecast(model, PLAN, wait=False), waited, atol=1e-12)
    assert not worker._waiting
    moved = later(later(model, 16), 16)
    assert_array_equal(
        jorsl.forecast(moved, PLAN, wait=False), jorsl.forecast(with_bank_of(moved, model), PLAN)
    )
    assert moved.stored.fitted == []


def test_no_fit_is_begun_between_a_change_and_the_first_fit_of_the_new_plant(model, worker):
    changed = dataclasses.replace(model, stored=model.stored.with_change())
    for rows, jobs in [(48, 0), (49, 1)]:
        jorsl.forecast(moved := later(changed, rows), PLAN, wait=False)
        assert len(moved.stored.job) == jobs


def test_a_failure_is_reported_once_and_the_next_fit_is_tried(model, worker):
    before = jorsl.forecast(model, PLAN, wait=False)
    worker.do_next(failure="MemoryError")
    with pytest.warns(UserWarning, match="a fit in the background failed, as MemoryError") as caught:
        assert_array_equal(jorsl.forecast(model, PLAN, wait=False), before)
        jorsl.forecast(moved := later(model, 16), PLAN, wait=False)
    assert len(caught) == 1 and caught[0].filename == __file__ and moved.stored.job[0].call


def test_the_call_that_first_gets_a_bank_compiles_nothing(worker, monkeypatch):
    """The dead time lies beyond the lags, so this bank reads more of the inputs than a blank one does."""
    start, _ = jorsl.identify([], [], lags=(1, 25), learner="linear", scaling=jorsl.Scaling.fit(U, Y))
    model, _ = jorsl.update(start, U, noisy(lag(U, delay=40)))
    forecast = functools.partial(jorsl.forecast, model, PLAN, wait=False, return_std=True)
    before, _ = forecast()
    worker.do_next()
    monkeypatch.setattr(jorsl.xla.ahead, "program", None)
    with jax.no_tracing():
        assert not np.array_equal(forecast()[0], before)


def test_the_other_process_fits_the_bank_that_this_one_would(model):
    jorsl.forecast(model, PLAN, wait=False)
    deadline = time.monotonic() + 200
    while model.stored.job[0].call and time.monotonic() < deadline:
        time.sleep(0.05)
    WORKER._close()
    in_background = jorsl.forecast(model, PLAN, wait=False, return_std=True)
    assert model.stored.fitted == []
    assert_allclose(in_background, jorsl.forecast(model, PLAN, return_std=True), atol=1e-6)


def test_wait_is_true_or_false(model):
    with pytest.raises(ValueError, match="wait must be True or False"):
        jorsl.forecast(model, PLAN, wait=0.5)
