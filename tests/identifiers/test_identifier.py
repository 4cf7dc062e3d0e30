"""`identifier` is `identify` as a `Learner`, and `rollout` is its free run."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from jorsl import Status
from tests.data import assert_trees_close, lag, levels, mimo, noisy, rms, run_from_seed, siso

KEY = jax.random.key(0)
SMALL = jorsl.identifier("gauss-newton", lags=2)


def faulty_record():
    """Far from unit size, with a gap in each side, an error code, a wild value and a frozen reading."""
    u, y = mimo(600)
    u = 100 + 30 * u
    y = -40 + 5 * y
    y[200] = np.nan
    u[250:253] = np.nan
    y[300, 0] = -9999
    u[350, 1] = 999
    y[400, 1] = 1e6
    y[450:500, 1] = y[449, 1]
    return u, y


@pytest.fixture(scope="module")
def trained():
    return run_from_seed(SMALL, *siso(400))[0]


@pytest.mark.parametrize("preset", ["auto", "gauss-newton", "optimal-rate"])
def test_in_float64_it_is_identify(x64, preset):
    u, y = faulty_record()
    model, expected = jorsl.identify(u, y, lags=2, learner=preset, seed=3)
    state, trace = run_from_seed(jorsl.identifier(preset, 2, model.scaling), u, y, seed=3)
    assert set(expected.status) == {Status.OK, Status.MISSING, Status.OUTLIER}
    assert_array_equal(trace.status, expected.status)
    for field in ("prediction", "error", "rate", "forgetting"):
        assert_allclose(getattr(trace, field), getattr(expected, field), atol=1e-8)
    assert_trees_close(state, model.state, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("preset", ["auto", "gauss-newton"])
def test_in_float32_it_finds_the_same_faults_and_is_as_accurate(preset):
    u, y = faulty_record()
    model, expected = jorsl.identify(u, y, lags=2, learner=preset)
    _, trace = run_from_seed(jorsl.identifier(preset, 2, model.scaling), u, y)
    assert_array_equal(trace.status, expected.status)
    rows = np.flatnonzero(expected.status == Status.OK)[2:]
    assert rms(trace.error[rows]) == pytest.approx(rms(expected.error[rows]), rel=0.05)


def test_it_carries_on_from_a_models_state_and_knows_its_error_codes():
    u, y = faulty_record()
    model, _ = jorsl.identify(u[:280], y[:280], lags=2, learner="gauss-newton")
    online = jorsl.identifier("gauss-newton", 2, model.scaling)
    assert_allclose(
        jorsl.rollout(online, model.state, u[280:300]), jorsl.forecast(model, u[280:300]), atol=1e-3
    )
    # A code that was scaled in float64 may differ by a rounding from the same one scaled in float32.
    codes = np.nextafter(model.state.screen.codes.astype("float32"), np.float32(np.inf))
    state = model.state._replace(screen=model.state.screen._replace(codes=codes))
    _, trace = jorsl.run(online, state, u[280:], y[280:])
    assert_array_equal(trace.status, jorsl.update(model, u[280:], y[280:])[1].status)


def test_without_a_scaling_a_physical_parameter_keeps_its_units(x64):
    u = 40 + 10 * levels(500)
    y = noisy(lag(u, pole=0.8, gain=0.1))
    physical = jorsl.Network(lambda *_: jnp.zeros(2), lambda params, x: params @ x[:, None])
    learner = jorsl.learner(physical, jorsl.gauss_newton())
    model, expected = jorsl.identify(u, y, lags=1, learner=learner, scaling=False)
    assert_allclose(model.state.learner.params, [0.02, 0.8], rtol=0.05)
    state, trace = run_from_seed(jorsl.identifier(learner, 1), u[:, None], y[:, None])
    assert_allclose(trace.prediction, expected.prediction, atol=1e-9)
    assert_allclose(jorsl.standard_errors(state), jorsl.standard_errors(model.state), rtol=1e-6)


def test_without_a_scaling_large_steps_are_not_taken_for_faults_once_one_has_been_seen():
    u = np.repeat([0.0, 1500.0, 0.0, 1500.0, 0.0], 400)
    y = noisy(lag(u, gain=0.01))
    y[1800] = -9999
    _, trace = run_from_seed(SMALL, u[:, None], y[:, None])
    assert np.flatnonzero(trace.status == Status.OUTLIER).tolist() == [400, 401, 1800]


def test_without_a_scaling_the_lags_are_chosen_as_with_one():
    u, y = siso(300)
    options = {"u": 1e-6 * u + 5, "y": 1e3 * y, "learner": "optimal-rate"}
    assert jorsl.identify(**options, scaling=False)[0].lags == jorsl.identify(**options)[0].lags


def test_predict_step_and_rollout_agree_and_a_free_run_is_steps_without_outputs(trained):
    u, y = siso(20, seed=1)
    prediction = SMALL.predict(trained, u[0])
    assert_allclose(SMALL.step(trained, u[0], y[0])[1].prediction, prediction, rtol=1e-5)
    u[5] = np.nan
    _, blind = jorsl.run(SMALL, trained, u, y * np.nan)
    assert_allclose(jorsl.rollout(SMALL, trained, u), blind.prediction, atol=1e-5)


def test_the_gradient_of_a_rollout_is_the_plants_impulse_response():
    u = np.random.default_rng(0).uniform(-20, 20, (400, 1))
    y = 300 + noisy(lag(u[:, 0], pole=0.6, gain=0.5))[:, None]
    online = jorsl.identifier("linear", 2, jorsl.Scaling.fit(u, y))
    state, _ = run_from_seed(online, u, y)
    gradient = jax.grad(lambda plan: jorsl.rollout(online, state, plan)[-1, 0])(jnp.zeros((5, 1)))
    assert_allclose(gradient[:, 0], [0.2 * 0.6**3, 0.2 * 0.6**2, 0.2 * 0.6, 0.2, 0], atol=0.003)


def test_a_rollout_is_not_even_given_a_gain_matrix(trained):
    program = jax.make_jaxpr(lambda state: jorsl.rollout(SMALL, state, jnp.zeros((5, 1))))(trained)
    shapes = {operand.aval.shape for equation in program.eqns for operand in equation.invars}
    assert trained.past.shape in shapes
    assert trained.learner.opt_state.covariance.shape not in shapes


def test_a_fleet_under_vmap_and_a_sweep_are_single_runs(x64):
    u, y = (np.stack(side) for side in zip(siso(80), siso(80, seed=1), strict=True))
    errors = jax.jit(jax.vmap(lambda u, y: run_from_seed(SMALL, u, y)[1].error))(u, y)
    assert_allclose(errors[1], run_from_seed(SMALL, u[1], y[1])[1].error, atol=1e-9)
    swept = jorsl.sweep(lambda: SMALL, u[0], y[0], seeds=2)
    assert_allclose(swept.mse[0], np.nanmean(errors[0] ** 2), rtol=1e-8)


@pytest.mark.parametrize(("preset", "step"), [("linear", 1e-3), ("gauss-newton", 1e-6)])
def test_the_gradient_of_a_run_with_gaps_matches_finite_differences(x64, preset, step):
    """The ensemble's widest priors amplify rounding, which would swamp a difference over a short step."""
    u, y = siso(60)
    y[30] = np.nan
    online = jorsl.identifier(preset, 2)

    @jax.jit
    @jax.value_and_grad
    def loss(size):
        state, trace = run_from_seed(online, size * u, y + size)
        return jnp.nanmean(trace.error**2) + state.variance[0]

    assert_allclose(loss(1.0)[1], (loss(1 + step)[0] - loss(1 - step)[0]) / (2 * step), rtol=10 * step)


def test_float32_stays_float32_under_x64_and_strict_promotion(x64):
    u, y = (side.astype("float32") for side in siso(5))
    online = jorsl.identifier("auto", 2, jorsl.Scaling.fit(u, y))

    def use():
        state, trace = run_from_seed(online, u, y)
        return state, trace, jorsl.rollout(online, state, u), online.predict(state, u[0])

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert {str(leaf.dtype) for leaf in jax.tree.leaves(jax.eval_shape(use))} == {
            "float32",
            "int32",
            "bool",
        }


def test_a_time_series_has_inputs_of_no_channels():
    y = noisy(np.sin(0.3 * np.arange(330)), 1e-3)[:, None]
    state, _ = run_from_seed(SMALL, np.zeros((300, 0)), y[:300])
    assert rms(jorsl.rollout(SMALL, state, np.zeros((30, 0))) - y[300:]) < 0.05


def test_it_can_be_pickled(trained):
    u, _ = siso(5)
    copy = pickle.loads(pickle.dumps(SMALL))
    assert_array_equal(jorsl.rollout(copy, trained, u), jorsl.rollout(SMALL, trained, u))


def test_a_preset_that_is_made_cheaper_says_so():
    with pytest.warns(UserWarning, match="too large for 400 regressors"):
        jax.eval_shape(jorsl.identifier("auto", 20).init, KEY, np.zeros(10), np.zeros(10))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preset", ["linear", "optimal-rate"])
def test_a_models_learner_works_in_float32_and_the_model_still_does(preset):
    u, y = siso(100)
    model, _ = jorsl.identify(u, y, lags=2, learner=preset)
    x, target = jorsl.regressors(u, y, 2)
    model.learner.init(KEY, x[0], target[0])
    _, info = model.learner.step(model.state.learner, x[0], target[0])
    assert info.prediction.dtype == "float32"
    with jax.enable_x64(True):
        assert_allclose(info.prediction, model.learner.predict(model.state.learner, x[0]), atol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda u, y, model: jax.jit(jorsl.identify)(u, y),
        lambda u, y, model: jax.jit(lambda: jorsl.identify(u, y))(),
        lambda u, y, model: jax.vmap(lambda seed: jorsl.identify(u, y, seed=seed))(jnp.arange(2)),
        lambda u, y, model: jax.grad(lambda u: jorsl.update(model, u, y))(u),
        lambda u, y, model: jax.grad(lambda value: jorsl.update(model, [[value]], [[value]]))(1.0),
    ],
)
def test_identify_and_update_under_a_transformation_name_the_identifier(call):
    u, y = siso(50)
    model, _ = jorsl.identify(u, y, lags=2, learner="optimal-rate")
    with pytest.raises(TypeError, match=r"jorsl\.identifier"):
        call(u, y, model)


def test_misuse_is_named(trained):
    u, y = siso(5)
    plain = jorsl.learner(jorsl.mlp(2), jorsl.optimal_rate())
    for_two_inputs = jorsl.Scaling.from_ranges([(0, 1), (0, 1)], (0, 1))
    batch = jax.tree.map(lambda leaf: leaf[None], trained)
    for call, message in [
        (lambda: jorsl.identifier("best"), "'auto'"),
        (lambda: jorsl.identifier(lags=None), "identify"),
        (lambda: jorsl.identifier(scaling=True), "Scaling.fit"),
        (lambda: jorsl.identifier(SMALL), "must take regressors"),
        (lambda: jorsl.identify(u, y, learner=SMALL), "must take regressors"),
        (lambda: jorsl.identifier(scaling=for_two_inputs).init(KEY, u[0], y[0]), "is for 2 inputs"),
        (lambda: SMALL.init(KEY, u, y), r"u\[0\]"),
        (lambda: SMALL.init(KEY, u[0, 0], y[0]), r"u\[:, None\]"),
        (lambda: SMALL.init(KEY, None, y[0]), r"jnp.zeros\(0\)"),
        (lambda: SMALL.init(KEY, u[0], y[0, :0]), "at least one output"),
        (lambda: SMALL.init(KEY, u[0].astype("float16"), y[0].astype("float16")), "float32"),
        (lambda: SMALL.step(trained, np.zeros(2), y[0]), "2 channels but the state was made for 1"),
        (lambda: SMALL.step(batch, u[0], y[0]), "vmap"),
        (lambda: SMALL.step((trained, None), u[0], y[0]), "state must come from"),
        (lambda: jorsl.identifier(lags=3).step(trained, u[0], y[0]), "2 past rows"),
        (lambda: jorsl.rollout(plain, trained, u), r"jorsl\.identifier"),
        (lambda: jorsl.rollout(trained, SMALL, u), "expected a learner"),
        (lambda: jorsl.rollout(SMALL, trained, u[:, 0]), r"u\[:, None\]"),
        (lambda: jorsl.rollout(SMALL, trained, u.T), "5 channels"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
