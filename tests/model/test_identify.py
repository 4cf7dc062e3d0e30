import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jorsl
from jorsl import Lags, Scaling
from jorsl.identifiers.lags import regressors_of
from jorsl.identifiers.presets import GAIN_BUDGET, preset
from jorsl.identifiers.recipes import gain_entries
from tests.data import assert_trees_close, mimo, run_from_seed, siso

U, Y = siso(300)
SCALING = Scaling.fit(U, Y)


def quick(u, y, lags=1, **options):
    return jorsl.identify(u, y, lags=lags, learner="optimal-rate", **options)


def test_it_is_run_on_the_scaled_lagged_record(x64):
    (u, y), learner = mimo(100), jorsl.learner(jorsl.mlp(5, output="linear"), optax.sgd(0.05))
    _, trace = jorsl.identify(10 * u + 3, y - 7, lags=1, learner=learner, seed=4)
    z = np.hstack([u, y])
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    expected = (
        run_from_seed(learner, z[:-1], z[1:, 2:], seed=4)[1].prediction * y.std(axis=0) + y.mean(axis=0) - 7
    )
    assert np.isnan(trace.prediction[0]).all() and isinstance(trace.prediction, np.ndarray)
    np.testing.assert_allclose(trace.prediction[1:], expected, atol=1e-10)
    np.testing.assert_array_equal(trace.error, y - 7 - trace.prediction)


@given(
    na=st.tuples(st.integers(0, 3), st.integers(1, 3)),
    nb=st.tuples(*[st.integers(0, 3)] * 2),
    nk=st.tuples(*[st.integers(0, 4)] * 2),
)
def test_lags_pick_the_values_that_matlabs_orders_name(na, nb, nk):
    regressors, t = regressors_of(Lags(na, nb, nk), 2, 2), 20
    record = 100.0 * np.arange(4) + np.arange(t + 1)[:, None]
    expected = [record[t - nk[j] - k, j] for j in range(2) for k in range(nb[j])]
    expected += [record[t - 1 - k, 2 + j] for j in range(2) for k in range(na[j])]
    assert record[t - regressors.depth :].ravel()[regressors.places].tolist() == expected


def test_a_linear_plant_with_feedthrough_and_a_delay_is_learned_exactly():
    u, y = np.random.default_rng(0).normal(size=(400, 2)), np.zeros(400)
    for t in range(5, 400):
        y[t] = 0.5 * y[t - 1] + u[t, 0] - 2 * u[t - 4, 1] + u[t - 5, 1]
    _, trace = jorsl.identify(u, y, lags=Lags(1, (1, 2), (0, 4)), learner="linear")
    assert np.isnan(trace.error[:, 0]).tolist() == [True] * 5 + [False] * 395
    assert np.abs(trace.error[-50:]).max() < 1e-5


@given(cuts=st.lists(st.integers(3, 300), min_size=1, max_size=6))
def test_any_chunks_give_the_bits_of_one_pass(cuts):
    y = Y.copy()
    y[[50, 128]], y[200] = np.nan, 1e7
    whole, expected = jorsl.identify(U, y, lags=2, scaling=SCALING)
    (first_u, *rest_u), (first_y, *rest_y) = np.split(U, sorted(cuts)), np.split(y, sorted(cuts))
    model, trace = jorsl.identify(first_u, first_y, lags=2, scaling=SCALING)
    traces = [trace]
    for chunk in zip(rest_u, rest_y, strict=True):
        model, trace = jorsl.update(model, *chunk)
        traces.append(trace)
    assert_trees_close(tuple(map(np.concatenate, zip(*traces, strict=True))), tuple(expected), atol=0)
    assert_trees_close(model.state, whole.state, atol=0)
    assert model.samples == 300


def test_one_row_in_any_form_and_the_model_stays_as_it_was():
    u, y = mimo(50)
    frames = pd.DataFrame(u, columns=["a", "b"]), pd.DataFrame(y, columns=["c", "d"])
    model, _ = quick(frames[0][:49], frames[1][:49])
    expected = jorsl.update(model, u[49:], y[49:])[0]
    for row in [
        (u[49], y[49]),
        (list(u[49]), tuple(y[49])),
        (frames[0].iloc[49, ::-1], frames[1].iloc[49:, ::-1]),
    ]:
        assert_trees_close(jorsl.update(model, *row)[0].state, expected.state, atol=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.samples = 0
    with pytest.raises(ValueError, match="read-only"):
        model.state.past[0] = 0
    assert jorsl.update(quick(U, Y)[0], 0.5, 1)[1].prediction.shape == (1, 1)
    assert_trees_close(
        jorsl.update(pickle.loads(pickle.dumps(model)), u[49], y[49])[0].state, expected.state, atol=0
    )


def test_changing_y_changes_no_prediction_up_to_its_row():
    changed = Y.copy()
    changed[150] += 1
    before, after = (
        jorsl.identify(U, y, lags=2, scaling=Scaling.fit(U[:30], y[:30]))[1] for y in (Y, changed)
    )
    assert_trees_close(
        (after.prediction[:151], after.std[:151]), (before.prediction[:151], before.std[:151]), atol=0
    )
    assert after.prediction[151] != before.prediction[151]


def test_no_lag_crosses_between_experiments():
    model, (first, second) = jorsl.identify([U[:200], U[200:]], [Y[:200], Y[200:]], lags=2, scaling=SCALING)
    assert (len(first.error), np.isnan(second.error).sum(), model.samples) == (200, 2, 300)
    # Other rows just before the join leave nothing behind in the lags.
    start, _ = jorsl.identify(U[:200], Y[:200], lags=2, scaling=SCALING)
    moved, _ = jorsl.update(start, [0.9, -0.9], [np.nan, np.nan])
    np.testing.assert_array_equal(
        jorsl.update(moved, [U[200:]], [Y[200:]])[1][0].prediction, second.prediction
    )


def test_a_time_series_needs_no_inputs():
    y = np.sin(0.3 * np.arange(520))
    model, _ = jorsl.identify(None, y[:500], lags=2, learner="linear")
    np.testing.assert_allclose(jorsl.forecast(model, steps=20)[:, 0], y[500:], atol=1e-4)


@pytest.mark.parametrize(
    "form",
    [
        np.ravel,
        np.ndarray.tolist,
        lambda a: a.ravel().tolist(),
        jnp.asarray,
        pd.DataFrame,
        lambda a: pd.Series(a[:, 0], dtype="Int64"),
    ],
)
def test_every_form_of_data_gives_the_same_result(form):
    u, y = (100 * U).astype(int), (100 * Y).astype(int)
    model, trace = quick(form(u), form(y))
    np.testing.assert_array_equal(trace.prediction, quick(u * 1.0, y * 1.0)[1].prediction)
    assert model.inputs + model.outputs == ("u1", "y1")


def test_names_and_missing_values_come_from_pandas_and_masks():
    y = pd.Series([1.0, pd.NA, 2.0, 3.0], dtype="Float64", name="level")
    model, trace = quick(pd.DataFrame({"valve": [1, 2, 3, 4]}), y)
    assert (model.inputs, model.outputs, trace.prediction.names) == (("valve",), ("level",), ("level",))
    assert (
        trace.status.tolist()
        == quick([1, 2, 3, 4], np.ma.masked_equal([1, 9, 2, 3], 9))[1].status.tolist()
        == [0, 1, 0, 0]
    )


def test_lags_are_chosen_from_the_data():
    random = np.random.default_rng(0)
    u, y = random.normal(size=2000), np.zeros(2000)
    for t in range(12, 2000):
        y[t] = 0.5 * y[t - 1] - 0.3 * y[t - 5] + u[t - 10] + u[t - 11] + u[t - 12] + 0.1 * random.normal()
    model, _ = quick(u, y, lags=None)
    assert model.lags == Lags(5, 3, 10) and "Lags(na=5, nb=3, nk=10)" in repr(model)


def test_a_wide_record_gets_something_cheaper_and_is_told():
    for outputs, lags in ((4, 3), (6, 4), (20, 5), (200, 10)):
        regressors = regressors_of(Lags(lags, lags), outputs, outputs)
        recipe, note = preset("auto", regressors)
        assert sum(gain_entries(member, regressors) for member in recipe.members) <= GAIN_BUDGET
        assert (note is None) == (outputs == 4)
    u = np.random.default_rng(0).normal(size=(30, 20))
    with pytest.warns(UserWarning, match="linear blocks for each output and the optimal rate"):
        model, trace = jorsl.identify(u, np.roll(u, 1, axis=0), lags=5)
    assert np.isfinite(trace.prediction[5:]).all() and "too large" in repr(model)


def test_scaling_leaves_out_wild_and_missing_values():
    y = Y.copy()
    y[5], y[9] = 1e300, np.nan
    kept, scaling = np.delete(Y, [5, 9]), Scaling.fit(None, y)
    assert (scaling.centre[0], scaling.spread[0]) == pytest.approx((kept.mean(), kept.std()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quick(U, Y[1:]), "u has 300 rows but y has 299"),
        (lambda: quick(U, np.zeros((300, 2, 2))), r"got shape \(300, 2, 2\)"),
        (lambda: quick(U[:3], ["1", "high", "3"]), "'high' in row 1"),
        (lambda: quick(U, Y + 1j), "real numbers, got complex128"),
        (lambda: quick(U[:3], [[1, 2], [3], [4, 5]]), "differ in length"),
        (lambda: quick(U, Y * np.nan), "y1 has no finite value"),
        (lambda: quick(U[:3], Y[:3], lags=3), "has 3 rows but .* needs at least 4 rows"),
        (lambda: quick([], []), "has 0 rows"),
        (lambda: quick(U, [Y, Y]), "u must be a list of 2"),
        (lambda: quick(U, Y, lags=0), "whole number from 1"),
        (lambda: quick(U, Y, lags=Lags(1.5, 1)), "na must be a whole number"),
        (lambda: quick(U, Y, lags=Lags((1, 2), 1)), "na has 2 entries but there are 1 outputs"),
        (lambda: quick(U, Y, lags=10**12), "regressors is above the limit of 5,000"),
        (lambda: quick(U, Y, lags=Lags(1, 1, 10**9)), "rows of lag is above the limit"),
        (lambda: quick(None, np.zeros((2, 600))), "may need transposing"),
        (lambda: quick(None, Y, scaling=SCALING), "scaling is for 1 inputs"),
        (lambda: jorsl.identify(U, Y, learner="rls"), "'auto', 'optimal-rate'"),
        (
            lambda: jorsl.identify(U, Y, learner=jorsl.learner(jorsl.mlp((20_000, 20_000)), optax.sgd(0.1))),
            "above the limit",
        ),
        (lambda: jorsl.update(quick(U, Y)[0], None, Y), "the model has 1 inputs"),
        (lambda: jorsl.update(quick(U, Y)[0], U, np.hstack([Y, Y])), "2 columns but 1 were expected"),
        (lambda: Scaling.from_ranges([(1, 1)], [(0, 1)]), "low < high"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("empty", [[], np.empty(0), np.empty((0, 1))], ids=["list", "vector", "matrix"])
def test_with_stated_lags_and_scaling_a_model_starts_from_no_rows(empty, tmp_path):
    start, trace = jorsl.identify(empty, empty, lags=2, scaling=SCALING)
    assert (start.samples, trace.prediction.shape) == (0, (0, 1)) and "samples" in repr(start)
    jorsl.save(tmp_path / "start.npz", start)
    learned, _ = jorsl.update(jorsl.load(tmp_path / "start.npz"), U, Y)
    assert_trees_close(learned.state, jorsl.identify(U, Y, lags=2, scaling=SCALING)[0].state, atol=0)


def test_a_model_that_has_learned_nothing_says_so():
    model, _ = jorsl.identify([], [], lags=2, scaling=False)
    with pytest.warns(UserWarning, match="learned no rows"):
        jorsl.simulate(model, U[:9], Y[:2])
    with pytest.raises(ValueError, match="learned no rows"):
        jorsl.linearize(model)


def test_empty_lists_take_their_channels_from_the_scaling_and_need_one():
    scaling = Scaling.from_ranges([(0, 1)] * 2, [(0, 1)] * 3)
    model, _ = jorsl.identify([], [], lags=1, scaling=scaling, learner="optimal-rate")
    assert (len(model.inputs), len(model.outputs)) == (2, 3)
    for options in ({"lags": 2}, {"scaling": SCALING}):
        with pytest.raises(ValueError, match=r"0 rows .* state both lags and scaling"):
            jorsl.identify([], [], **options)
