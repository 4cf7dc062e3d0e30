import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jorsl
from tests import reference
from tests.data import paper_rows, run_from_seed

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
X, Y, KEY = np.array([0.3, -0.8, 0.5, 0.1]), np.zeros(2), jax.random.key(0)


def test_output_is_that_of_section_2():
    network = jorsl.mlp(7, shape_factor=0.6)
    params = network.init(KEY, X, Y)
    expected = reference.forward(*reference.matrices(params), X, u0=0.6)[-1]
    np.testing.assert_allclose(network.apply(params, X), expected, atol=1e-14)
    np.testing.assert_allclose(network.apply(params, np.stack([X, X])), [expected] * 2, atol=1e-14)


def test_deep_linear_output_with_bypass():
    network = jorsl.mlp((5, 3), output="linear", bypass=True)
    params = network.init(KEY, X, Y)
    assert not params.bypass.any()
    params = params._replace(bypass=np.arange(8.0).reshape(2, 4))
    (w1, b1), (w2, b2), (w3, b3) = params.layers
    expected = w3 @ np.tanh(w2 @ np.tanh(w1 @ X + b1) + b2) + b3 + params.bypass @ X
    np.testing.assert_allclose(network.apply(params, X), expected, atol=1e-14)


def test_lemma_1():
    network = jorsl.mlp(6, shape_factor=1.7, output="linear")
    params = network.init(KEY, X, Y[:1])
    W, V = reference.matrices(params)
    x, _, dS, _, _ = reference.forward(W, V, X, 1.7)
    derivative = reference.matrices(jax.grad(lambda p: network.apply(p, X)[0])(params))[0]
    np.testing.assert_allclose(derivative, np.outer(dS @ V[1:, 0], x), atol=1e-14)


def test_lemma_2():
    network = jorsl.mlp(6, shape_factor=1.7, output="linear")
    params, motion = (network.init(jax.random.key(seed), X, Y[:1]) for seed in (0, 1))
    (W, V), (dW, dV) = reference.matrices(params), reference.matrices(motion)
    x, S, dS, _, _ = reference.forward(W, V, X, 1.7)
    derivative = jax.jvp(lambda p: network.apply(p, X)[0], (params,), (motion,))[1]
    assert derivative == pytest.approx(S @ dV[:, 0] + V[1:, 0] @ dS @ dW @ x, abs=1e-14)


@pytest.mark.parametrize(
    ("hidden", "rule"),
    [(5, jorsl.optimal_rate(0.3)), ((4, 3), jorsl.optimal_rate()), (5, jorsl.gauss_newton(0.99))],
)
def test_a_padded_run_equals_the_unpadded_one(hidden, rule):
    x, y = paper_rows(60)
    (_, plain), (state, padded) = (
        run_from_seed(jorsl.learner(jorsl.mlp(hidden, capacity=capacity), rule), x, y)
        for capacity in (None, 8)
    )
    np.testing.assert_allclose(padded.prediction, plain.prediction, atol=1e-9)
    assert not state.params.layers[0].weight[5:].any() and not state.params.layers[-1].weight[:, 5:].any()


def test_dtype_follows_the_inputs_and_the_weights_do_not():
    single, double = (
        jorsl.mlp(3).init(KEY, X.astype(kind), Y.astype(kind)) for kind in ("float32", "float64")
    )
    assert (single.layers[0].weight.dtype, double.layers[0].weight.dtype) == (jnp.float32, jnp.float64)
    np.testing.assert_array_equal(single.layers[0].weight, double.layers[0].weight)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jorsl.mlp(0), "whole numbers from 1"),
        (lambda: jorsl.mlp(2.5), "whole numbers from 1"),
        (lambda: jorsl.mlp(9, capacity=8), "above the capacity"),
        (lambda: jorsl.mlp(3, output="relu"), "'tanh' or 'linear'"),
        (lambda: jorsl.mlp(3, shape_factor=0), "positive"),
        (lambda: jax.jit(jorsl.mlp)(3), "pass capacity"),
    ],
)
def test_misuse_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
