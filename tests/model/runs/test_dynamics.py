import dataclasses
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jorsl
from jorsl.model.runs import exporting
from tests.data import lag, levels, mimo, noisy, siso

U, Y = siso(400)
MIX = np.array([[0.5, -0.2, 0.1, 0.3]])


def custom():
    """Its network closes over a float64 array, and its optimiser holds a key."""
    network = jorsl.Network(lambda *_: jnp.zeros(4), lambda w, x: jnp.tanh(MIX @ x) + w @ x)
    return jorsl.learner(network, optax.noisy_sgd(0.02, 1e-6, key=jax.random.key(1)))


@functools.cache
def model_of(kind):
    if kind.startswith("version"):
        return jorsl.load(Path(__file__).parents[2] / "files" / kind / "model.npz")
    if kind == "refined":
        return jorsl.refine(model_of("optimal-rate"), U[:300], Y[:300])
    return jorsl.identify(U[:300], Y[:300], lags=2, learner=custom() if kind == "custom" else kind)[0]


KINDS = ["auto", "linear", "gauss-newton", "optimal-rate", "refined", "custom", "version-1"]


@jax.jit
def scan(plant, state, u):
    return jax.lax.scan(plant.step, state, u)[1]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("is_x64", "tolerance"), [(True, 1e-9), (False, 1e-4)])
def test_a_scan_of_step_is_simulate_and_forecast(kind, is_x64, tolerance):
    model = model_of(kind)
    with jax.enable_x64(is_x64):
        plant = jorsl.dynamics(model)
        runs = scan(plant, plant.init(U[:30], Y[:30]), U[30:130]), scan(plant, plant.init(), U[300:])
    expected = jorsl.simulate(model, U[:130], Y[:30])[30:], jorsl.forecast(model, U[300:])
    assert runs[0].dtype == (np.float64 if is_x64 else np.float32)
    np.testing.assert_allclose(runs, expected, rtol=0, atol=tolerance * Y.std())


@pytest.mark.parametrize("kind", ["auto", "gauss-newton"])
@pytest.mark.parametrize("given", [1, 30])
def test_gaps_and_short_starts_are_taken_as_simulate_takes_them(x64, kind, given):
    u, y = U[:130].copy(), Y[:given].copy()
    u[[7, 40, 41]], y[10:13], y[29:] = np.nan, np.nan, np.nan
    plant = jorsl.dynamics(model := model_of(kind))
    run = scan(plant, plant.init(u[:given], y), u[given:])
    np.testing.assert_allclose(run, jorsl.simulate(model, u, y)[given:], rtol=0, atol=1e-9)


def test_float32_keeps_the_digits_of_a_channel_with_a_large_offset():
    u = 5e3 + levels(400)
    y = 1e5 + noisy(lag(u - 5e3, 0.99, 20))
    plant = jorsl.dynamics(model := jorsl.identify(u[:300], y[:300], lags=2)[0])
    run = np.asarray(scan(plant, plant.init(u[:30], y[:30]), u[30:130]), float)
    np.testing.assert_allclose(
        run, jorsl.simulate(model, u[:130], y[:30])[30:], rtol=0, atol=np.spacing(np.float32(1e5))
    )


@pytest.mark.parametrize("kind", ["auto", "gauss-newton", "custom"])
def test_gradients_are_finite_differences(x64, kind):
    plant, u, way = jorsl.dynamics(model_of(kind)), U[300:330], U[:30]
    cost = lambda u: jnp.sum(scan(plant, plant.init(), u) ** 2)
    difference = (cost(u + 1e-6 * way) - cost(u - 1e-6 * way)) / 2e-6
    np.testing.assert_allclose(np.sum(jax.grad(cost)(u) * way), difference, rtol=1e-5)


def test_vmap_runs_a_batch_of_traced_starts():
    plant, rows = jorsl.dynamics(model := model_of("auto")), np.arange(120).reshape(3, 40)
    runs = jax.vmap(lambda u, y: scan(plant, plant.init(u[:30], y[:30]), u[30:]))(U[rows], Y[rows])
    np.testing.assert_allclose(runs, [jorsl.simulate(model, U[k], Y[k[:30]])[30:] for k in rows], atol=1e-4)


@pytest.mark.parametrize("kind", ["auto", "optimal-rate"])
def test_an_exported_step_is_the_step(kind):
    plant = jorsl.dynamics(model_of(kind))
    exported = jax.export.export(jax.jit(plant.step))(state := plant.init(), u := jnp.ones(1))
    np.testing.assert_allclose(exported.call(state, u)[1], plant.step(state, u)[1], atol=1e-6)


@pytest.mark.parametrize("kind", ["auto", "optimal-rate"])
def test_a_function_of_the_plant_is_serialised_and_serves_an_updated_model_alone(kind):
    model = model_of(kind)
    next_output = lambda plant, u: plant.step(plant.init(), u)[1]
    exported = jax.export.export(jax.jit(next_output))(jorsl.dynamics(model), u := jnp.ones(1))
    restored = jax.export.deserialize(exported.serialize())
    plant = jorsl.dynamics(jorsl.update(model, U[:1], Y[:1])[0])
    np.testing.assert_allclose(restored.call(plant, u), next_output(plant, u), atol=1e-6)
    with pytest.raises(ValueError, match="pytree structure"):
        restored.call(jorsl.dynamics(dataclasses.replace(model, outputs=("other",))), u)
    assert " at 0x" not in repr(list(exporting._described(jax.tree.structure(tuple(plant)))))


def test_an_updated_model_compiles_nothing_anew_even_as_it_gains_a_bank():
    traces, results = [], []

    @jax.jit
    def next_output(plant):
        traces.append(None)
        return plant.step(plant.init(), jnp.ones(1))[1]

    model = jorsl.identify(U[:20], Y[:20], lags=2)[0]
    for rows in (slice(20, 21), slice(21, 150), slice(150, 151)):
        model = jorsl.update(model, U[rows], Y[rows])[0]
        results.append((next_output(jorsl.dynamics(model)), jorsl.forecast(model, [1.0])[0]))
    assert len(traces) == 1
    np.testing.assert_allclose(*zip(*results, strict=True), atol=1e-4)


def test_it_carries_no_gain_matrix():
    model = model_of("gauss-newton")
    weights = sum(map(np.size, jax.tree.leaves(model.state.learner.params)))
    assert weights <= sum(map(np.size, jax.tree.leaves(jorsl.dynamics(model).step))) < 2 * weights


def test_channels_are_found_by_name_and_a_time_series_needs_no_input(x64):
    u, y = (
        pd.DataFrame(side, columns=list(names)) for side, names in zip(mimo(60), ("ab", "cd"), strict=True)
    )
    plant = jorsl.dynamics(model := jorsl.identify(u, y, lags=1, learner="optimal-rate")[0])
    state = plant.init(u[:5][["b", "a"]], y[:5][["d", "c"]])
    np.testing.assert_allclose(plant.step(state, u.iloc[5][::-1])[1], jorsl.simulate(model, u, y[:5])[5])
    plant = jorsl.dynamics(model := jorsl.identify(None, Y, lags=2, learner="optimal-rate")[0])
    run = jax.lax.scan(plant.step, plant.init(None, Y[:5]), None, length=4)[1]
    np.testing.assert_allclose(run, jorsl.simulate(model, None, Y[:5], steps=9)[5:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plant: plant.step(plant.init(), np.ones(2)), r"one row of the 1 inputs .* jax\.lax\.scan"),
        (lambda plant: plant.step(plant.init()), "got None"),
        (lambda plant: plant.step(U[0], plant.init()), r"call step\(state, u\)"),
        (lambda plant: plant.step(jorsl.dynamics(model_of("auto")).init(), 0.0), "another model's"),
        (lambda plant: plant.init(U), "y_past is None"),
        (lambda plant: plant.init(U[:0], Y[:0]), "no rows"),
        (lambda plant: plant.init(jnp.ones((5, 2)), Y[:5]), "2 columns"),
        (lambda plant: plant.init(U[:5], Y[:4]), "5 rows"),
        (lambda plant: jorsl.dynamics(plant), "Model"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(jorsl.dynamics(model_of("optimal-rate")))
