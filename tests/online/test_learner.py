import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from jorsl import Status
from tests.data import assert_trees_close, paper_rows, run_from_seed

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
RULES = {
    "optimal_rate": jorsl.optimal_rate(jorsl.variable_forgetting(100)),
    "gauss_newton": jorsl.gauss_newton(0.999, drift=1e-4),
    "adam": optax.adam(1e-2),
}


@pytest.fixture(params=RULES)
def learner(request):
    return jorsl.learner(jorsl.mlp(4, output="linear"), RULES[request.param])


def test_stepping_one_scan_and_chunks_agree(learner):
    x, y = paper_rows(20)
    start = learner.init(jax.random.key(0), x[0], y[0])
    whole, state, step, infos = jorsl.run(learner, start, x, y), start, jax.jit(learner.step), []
    for row in zip(x, y, strict=True):
        before = learner.predict(state, row[0])
        state, info = step(state, *row)
        np.testing.assert_allclose(info.prediction, before, atol=1e-12)
        infos.append(info)
    assert_trees_close((state, jax.tree.map(lambda *parts: np.stack(parts), *infos)), whole, atol=1e-9)
    middle, first = jorsl.run(learner, start, x[:10], y[:10])
    last, second = jorsl.run(learner, middle, x[10:], y[10:])
    assert_trees_close(
        (last, jax.tree.map(lambda *parts: np.concatenate(parts), first, second)), whole, atol=1e-12
    )


@pytest.mark.parametrize(
    ("side", "value", "status"),
    [
        (0, np.nan, Status.MISSING),
        (0, np.inf, Status.MISSING),
        (1, np.nan, Status.MISSING),
        (1, 1e200, Status.NUMERICAL),
    ],
)
def test_a_bad_sample_is_as_if_it_had_not_come(learner, side, value, status):
    rows = [np.array(part) for part in paper_rows(21)]
    expected, _ = run_from_seed(learner, *(np.delete(part, 10, axis=0) for part in rows))
    rows[side][10] = value
    state, trace = run_from_seed(learner, *rows)
    assert trace.status.tolist() == [0] * 10 + [status] + [0] * 10
    assert_trees_close(state, expected, atol=1e-12)


def test_the_outputs_that_are_there_are_learned_from():
    x, y = paper_rows(30)
    both, alone = (jorsl.learner(jorsl.mlp((), output="linear"), optax.sgd(0.1)) for _ in range(2))
    partial = run_from_seed(both, x, y.at[:, 1].set(jnp.nan))[1]
    np.testing.assert_allclose(
        partial.error[:, 0], run_from_seed(alone, x, y[:, :1])[1].error[:, 0], atol=1e-12
    )
    assert (partial.status == Status.MISSING).all() and np.isfinite(partial.prediction).all()


def test_an_update_that_is_not_finite_is_not_taken():
    state, trace = run_from_seed(
        jorsl.learner(jorsl.mlp(3, output="linear"), optax.sgd(1e30)), *paper_rows(20)
    )
    assert trace.status[-1] == Status.NUMERICAL
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


@pytest.mark.parametrize(
    "rule",
    [optax.polyak_sgd(), optax.chain(optax.sgd(1.0), optax.scale_by_zoom_linesearch(5))],
    ids=["polyak", "zoom"],
)
def test_optax_rules_that_need_the_loss_get_it(rule):
    trace = run_from_seed(jorsl.learner(jorsl.mlp(4), rule), *paper_rows(200))[1]
    assert not trace.status.any() and np.mean(trace.error[100:] ** 2) < 0.01


def test_multi_steps_moves_every_other_sample_and_hands_on_the_residual():
    x, y = paper_rows(2)
    network = jorsl.mlp(3)
    learner = jorsl.learner(network, optax.MultiSteps(jorsl.optimal_rate(), 2))
    start = learner.init(jax.random.key(0), x[0], y[0])
    assert_trees_close(jorsl.run(learner, start, x[:1], y[:1])[0].params, start.params, atol=0)
    twice = jorsl.run(learner, start, x[jnp.array([0, 0])], y[jnp.array([0, 0])])[0]
    once = run_from_seed(jorsl.learner(network, jorsl.optimal_rate()), x[:1], y[:1])[0]
    assert_trees_close(twice.params, once.params, atol=1e-8)  # optax averages the gradients in float32


def test_a_second_call_does_not_trace_even_with_other_settings():
    calls, network, (x, y) = [], jorsl.mlp(3), paper_rows(20)
    counted = network._replace(apply=lambda params, x: calls.append(1) or network.apply(params, x))
    first = run_from_seed(jorsl.learner(counted, jorsl.optimal_rate(0.2)), x, y)[1]
    count = len(calls)
    second = run_from_seed(jorsl.learner(counted, jorsl.optimal_rate(0.4)), x, y)[1]
    assert len(calls) == count > 0
    assert (first.forgetting[0], second.forgetting[0]) == (0.2, 0.4)


@pytest.mark.parametrize(
    "make",
    [
        lambda value: jorsl.learner(jorsl.mlp(3), jorsl.optimal_rate(0.3, relaxation=value)),
        lambda value: jorsl.learner(jorsl.mlp(3, shape_factor=value), jorsl.gauss_newton(0.99, prior=value)),
        lambda value: jorsl.ensemble(
            [jorsl.learner(jorsl.mlp(3), jorsl.optimal_rate(relaxation=r)) for r in (value, value / 2)]
        ),
    ],
    ids=["optimal_rate", "gauss_newton", "ensemble"],
)
def test_grad_through_run_matches_finite_differences(make):
    x, y = paper_rows(15)
    y = y.at[5, 0].set(jnp.nan)
    loss = jax.jit(
        jax.value_and_grad(lambda value: jorsl.running_mse(run_from_seed(make(value), x, y)[1].error)[-1])
    )
    np.testing.assert_allclose(loss(0.7)[1], (loss(0.7 + 1e-6)[0] - loss(0.7 - 1e-6)[0]) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("rule", ["optimal_rate", "gauss_newton"])
def test_float32_stays_float32_with_no_implicit_promotion(rule):
    learner = jorsl.learner(jorsl.mlp(4, shape_factor=0.5), RULES[rule])
    x, y = (part.astype("float32") for part in paper_rows(5))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = run_from_seed(jorsl.ensemble([learner, learner]), x, y)
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(result)} <= {"float32", "int32", "bool"}


def test_running_mse_is_a_running_mean_of_summed_squares():
    error = np.random.default_rng(0).normal(size=(3, 9, 2))
    np.testing.assert_allclose(jorsl.running_mse(error), (error**2).sum(-1).cumsum(-1) / np.arange(1, 10))
    np.testing.assert_array_equal(jorsl.running_mse([[np.nan], [2], [np.nan], [0]]), [np.nan, 4, 4, 2])


def test_misuse_is_named(learner):
    x, y = paper_rows(5)
    state = learner.init(jax.random.key(0), x[0], y[0])
    with pytest.raises(ValueError, match="x has 5 rows but y has 4"):
        jorsl.run(learner, state, x, y[:4])
    with pytest.raises(ValueError, match=r"gives shape \(2,\) but y has shape \(1,\)"):
        jorsl.run(learner, state, x, y[:, :1])
    with pytest.raises(ValueError, match=r"pass x\[0\], y\[0\]"):
        learner.init(jax.random.key(0), x, y)
    with pytest.raises(TypeError, match="optax transformation"):
        jorsl.learner(jorsl.mlp(3), jorsl.optimal_rate)
