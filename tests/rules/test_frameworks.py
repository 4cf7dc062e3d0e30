"""Real Flax NNX and Equinox models, trained by η* in their own loops and through `identify`."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import jorsl
from tests.data import rms, siso

KEY = jax.random.key(0)
X = np.random.default_rng(0).uniform(-1, 1, (400, 4, 2)).astype("float32")
Y = np.sin(2 * X[..., :1]) * 0.5 + 0.3 * X[..., 1:]


def flax_model(inputs, key=KEY):
    rngs = nnx.Rngs(key)
    return nnx.Sequential(nnx.Linear(inputs, 8, rngs=rngs), jnp.tanh, nnx.Linear(8, 1, rngs=rngs))


def equinox_model(inputs, key=KEY):
    return eqx.nn.MLP(inputs, 1, 8, 1, activation=jnp.tanh, key=key)


def flax_network(inputs):
    graph, _ = nnx.split(flax_model(inputs))
    init = lambda key, x, y: nnx.state(flax_model(inputs, key))
    return jorsl.Network(init, lambda params, x: nnx.merge(graph, params)(x))


def equinox_network(inputs):
    _, static = eqx.partition(equinox_model(inputs), eqx.is_array)
    init = lambda key, x, y: eqx.filter(equinox_model(inputs, key), eqx.is_array)
    return jorsl.Network(init, lambda params, x: eqx.combine(params, static)(x))


@pytest.mark.parametrize("relaxation", [1.0, "auto"])
def test_as_the_optimiser_of_a_flax_model(relaxation):
    model = flax_model(2)
    optimizer = nnx.Optimizer(model, jorsl.optimal_rate(relaxation=relaxation), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer, x, y):
        graph, params = nnx.split(model)
        residual_fn = lambda leaves: (
            y - nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(params), jax.tree.leaves(leaves)))(x)
        )
        grads = nnx.grad(lambda model: 0.5 * jnp.sum((y - model(x)) ** 2))(model)
        optimizer.update(model, grads, residual_fn=residual_fn)

    for batch in zip(X, Y, strict=True):
        step(model, optimizer, *batch)
    assert rms(model(X) - Y) < 0.3 * Y.std()


@pytest.mark.parametrize("relaxation", [1.0, "auto"])
def test_as_the_optimiser_of_an_equinox_model(relaxation):
    model, rule = equinox_model(2), jorsl.optimal_rate(relaxation=relaxation)
    state = rule.init(eqx.filter(model, eqx.is_array))

    @eqx.filter_jit
    def step(model, state, x, y):
        params, static = eqx.partition(model, eqx.is_array)
        residual_fn = lambda params: y - jax.vmap(eqx.combine(params, static))(x)
        grads = jax.grad(lambda params: 0.5 * jnp.sum(residual_fn(params) ** 2))(params)
        updates, state = rule.update(grads, state, params, residual_fn=residual_fn)
        return eqx.apply_updates(model, updates), state

    for batch in zip(X, Y, strict=True):
        model, state = step(model, state, *batch)
    assert rms(jax.vmap(jax.vmap(model))(X) - Y) < 0.3 * Y.std()


@pytest.mark.parametrize("network", [flax_network, equinox_network])
@pytest.mark.parametrize(
    ("rule", "error"), [(jorsl.optimal_rate(), 0.15), (jorsl.gauss_newton(), 0.04)], ids=["rate", "gain"]
)
def test_through_identify_and_a_saved_file(network, rule, error, tmp_path):
    (u, y), learner = siso(2000), jorsl.learner(network(4), rule)
    model, trace = jorsl.identify(u, y, lags=2, learner=learner)
    assert rms(trace.error[-500:]) < error
    jorsl.save(tmp_path / "model.npz", model)
    np.testing.assert_equal(
        *(jax.tree.leaves(one.state) for one in (jorsl.load(tmp_path / "model.npz", learner=learner), model))
    )


@pytest.mark.parametrize("network", [flax_network, equinox_network])
def test_each_seed_of_a_sweep_is_another_run(network):
    learner = jorsl.learner(network(4), jorsl.optimal_rate())
    result = jorsl.sweep(lambda: learner, *jorsl.regressors(*siso(50), lags=2), seeds=3)
    assert len(set(result.mse.tolist())) == 3
