"""What optax promises of any transformation, held against each of ours."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from tests.data import assert_trees_close

pytestmark = pytest.mark.usefixtures("quick_compile")


def chained(forgetting):
    return optax.chain(jorsl.recursive_gradient(forgetting), optax.scale(-1), jorsl.scale_by_optimal_rate())


# Each is a factory with the one number that may be injected.
FACTORIES = {
    "optimal_rate": (lambda value: jorsl.optimal_rate(relaxation=value), 1.0),
    "auto": (lambda value: jorsl.optimal_rate(value, relaxation="auto"), 0.0),
    "auto_with_forgetting": (lambda value: jorsl.optimal_rate(value, relaxation="auto"), 0.3),
    "with_restart": (lambda value: jorsl.optimal_rate(value), 0.3),
    "variable_forgetting": (lambda value: jorsl.optimal_rate(jorsl.variable_forgetting(value)), 100.0),
    "recursive_gradient": (
        lambda value: optax.chain(
            jorsl.recursive_gradient(jorsl.variable_forgetting(value)), optax.scale(-0.02)
        ),
        100.0,
    ),
    "scale_by_optimal_rate": (
        lambda value: optax.chain(optax.sgd(1.0), jorsl.scale_by_optimal_rate(longest=value)),
        10.0,
    ),
    "halves": (lambda value: chained(value), 0.3),
    "gauss_newton": (lambda value: jorsl.gauss_newton(value, drift=1e-4), 0.99),
}
X = np.random.default_rng(0).normal(size=(6, 3)).astype("float32")
Y = X @ np.array([[1, -1], [0.5, 0], [0, 2]], "float32") + 0.5


@pytest.fixture(scope="module", params=FACTORIES)
def factory(request):
    return FACTORIES[request.param]


@pytest.fixture(scope="module")
def rule(factory):
    return factory[0](factory[1])


def start(dtype="float32"):
    return {"w": jnp.full((3, 2), 0.1, dtype), "b": (jnp.zeros(2, dtype),)}


def residual(params, y=Y):
    """A mini-batch, as a pytree."""
    dtype = params["w"].dtype
    error = jnp.asarray(y, dtype) - jnp.asarray(X, dtype) @ params["w"] - params["b"][0][None]
    return {"most": error[1:], "first": error[0]}


def loss(params, y=Y):
    return 0.5 * sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(residual(params, y)))


@functools.cache
def stepper(rule, **extra):
    @jax.jit
    def step(params, state, y=Y):
        step.traces += 1
        updates, state = rule.update(
            jax.grad(loss)(params, y), state, params, residual_fn=lambda p: residual(p, y), **extra
        )
        return optax.apply_updates(params, updates), state

    step.traces = 0
    return step


def train(rule, steps=3, **extra):
    params, state, step = start(), rule.init(start()), stepper(rule, **extra)
    for _ in range(steps):
        params, state = step(params, state)
    return params


def test_it_fits_a_mini_batch_with_a_pytree_residual(rule):
    assert isinstance(rule, optax.GradientTransformationExtraArgs)
    assert loss(train(rule, 60)) < 0.02 * loss(start())


def test_chaining_and_unknown_arguments_change_nothing(rule):
    assert_trees_close(
        train(optax.chain(optax.identity(), rule, optax.scale(1.0)), value=1.0, other=2),
        train(rule),
        atol=1e-6,
    )


def test_inject_hyperparams(factory, rule):
    make, value = factory
    injected = optax.inject_hyperparams(make)
    assert_trees_close(train(injected(value=value)), train(rule), atol=1e-5)
    assert_trees_close(train(injected(value=optax.constant_schedule(value))), train(rule), atol=1e-5)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (jorsl.optimal_rate, {}),
        (jorsl.optimal_rate, {"relaxation": "auto"}),
        (jorsl.gauss_newton, {}),
        (jorsl.optimal_rate, {"forgetting": jorsl.startup_forgetting(5)}),
    ],
)
def test_inject_hyperparams_on_the_factories_themselves(make, options):
    assert_trees_close(train(optax.inject_hyperparams(make)(**options)), train(make(**options)), atol=1e-5)


def test_multi_steps(rule):
    every_other = optax.MultiSteps(rule, 2)
    assert_trees_close(train(every_other, 1), start(), atol=0)
    assert_trees_close(train(every_other, 4), train(rule, 2), atol=1e-5)


def test_apply_if_finite(rule):
    guarded = optax.apply_if_finite(rule, 5)
    step = stepper(guarded)
    params, state = step(start(), guarded.init(start()), Y * np.nan)
    assert_trees_close(params, start(), atol=0)
    assert_trees_close(step(params, state)[0], train(rule, 1), atol=1e-6)


def test_frozen_parameters_stay_and_the_rest_learn_as_if_alone(rule):
    params = train(optax.chain(optax.freeze({"w": False, "b": (True,)}), rule), 1)
    np.testing.assert_array_equal(params["b"], start()["b"])
    w, with_w = start()["w"], lambda w: {**start(), "w": w}
    gradient = jax.grad(lambda w: loss(with_w(w)))(w)
    alone, _ = rule.update(gradient, rule.init(w), w, residual_fn=lambda w: residual(with_w(w)))
    np.testing.assert_allclose(params["w"], w + alone, atol=1e-5)


def test_masked_parameters_get_the_remedy(rule):
    with pytest.raises(ValueError, match=r"optax\.freeze"):
        train(optax.masked(rule, {"w": False, "b": (True,)}))


@pytest.mark.parametrize("dtype", ["bfloat16", "float32", "float64"])
def test_dtypes_are_stable_with_one_trace_and_no_implicit_promotion(x64, rule, dtype):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        first, step = (start(dtype), rule.init(start(dtype))), stepper.__wrapped__(rule)
        last = step(*step(*first))
    assert jax.tree.map(jax.typeof, last) == jax.tree.map(jax.typeof, first)
    assert step.traces == 1


@pytest.mark.parametrize(
    "residual_fn", [lambda w: 0 * w, lambda w: w, lambda w: 1 + 0 * w], ids=["both", "error", "gradient"]
)
def test_a_zero_error_or_gradient_gives_a_zero_step(rule, residual_fn):
    w = jnp.zeros(2)
    update, state = rule.update(w, rule.init(w), w, residual_fn=residual_fn)
    np.testing.assert_array_equal(update, 0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_missing_arguments_are_named(rule):
    grads, state = jax.grad(loss)(start()), rule.init(start())
    with pytest.raises(ValueError, match="needs params"):
        rule.update(grads, state, residual_fn=residual)
    with pytest.raises(ValueError, match="needs residual_fn"):
        rule.update(grads, state, start())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jorsl.optimal_rate(1.5), "forgetting must be at least 0 and at most 1, got 1.5"),
        (lambda: jorsl.optimal_rate(relaxation=0), "relaxation must be above 0"),
        (lambda: jorsl.optimal_rate(relaxation="half"), "relaxation must be a number or 'auto', got 'half'"),
        (lambda: jorsl.gauss_newton(0.0), "forgetting must be above 0"),
        (lambda: jorsl.gauss_newton(drift={"w": -1.0}), "drift must be at least 0"),
        (lambda: jorsl.variable_forgetting(0.5), "tau must be above 1"),
    ],
)
def test_settings_out_of_range_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
