import pickle
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import jorsl
from experiments.benchmarks.hidden_plants import PENDULUM, PLANTS, SENSOR_NOISE, first_state, guess, record
from jorsl import Status
from tests import reference
from tests.data import assert_trees_close, rms, run_from_seed

KEY = jax.random.key(0)


def learner_of(plant, **options):
    options = {"params": partial(guess, plant), "x0": jnp.zeros(2), "prior": plant.truth**2, **options}
    return jorsl.state_space(plant.transition, first_state, **options)


def over_seeds(plant, spoil=lambda u, y: (u, y), seeds=32, **options):
    """Returns each seed's last state and its trace."""

    def one(seed):
        u, y = spoil(*record(plant, jax.random.fold_in(KEY, seed)))
        return run_from_seed(learner_of(plant, **options), u, y, seed)

    return jax.jit(jax.vmap(one))(jnp.arange(seeds))


def worst_error(plant, state):
    return np.abs(state.params / plant.truth - 1).max()


def coverage(plant, state):
    return np.mean(np.abs(state.params - plant.truth) <= 1.96 * jorsl.standard_errors(state))


@pytest.mark.parametrize(("states", "outputs"), [(3, 2), (130, 5)])
def test_on_a_known_linear_plant_it_is_the_kalman_filter(x64, states, outputs):
    random = np.random.default_rng(0)
    A = 0.9 * np.linalg.qr(random.normal(size=(states, states)))[0]
    B = random.normal(size=(states, 2))
    C = random.normal(size=(outputs, states))
    D = random.normal(size=(outputs, 2))
    u = random.normal(size=(100, 2))
    y = random.normal(size=(100, outputs))
    y[10] = np.nan
    y[20:30, 0] = np.nan
    x0, P, Q = random.uniform(0.1, 1, (3, states))
    R = random.uniform(0.1, 1, outputs)
    f = lambda x, u: A @ x + B @ u
    g = lambda x, u: C @ x + D @ u
    options = {"state_prior": P, "process_noise": Q, "noise": R, "outlier": None}
    online = jorsl.state_space(lambda _, x, u: f(x, u), lambda _, x, u: g(x, u), None, x0, **options)
    state, trace = run_from_seed(online, u, y)
    expected = reference.kalman_filter(f, g, x0, np.diag(P), np.diag(Q), np.diag(R), u, y)
    assert_trees_close((state.x, state.covariance, trace.prediction), expected, atol=1e-10)


def test_with_drifting_parameters_it_is_the_extended_kalman_filter(x64):
    def f(z, u):
        speed = z[1] + 0.05 * (-z[2] * np.sin(z[0]) - z[3] * z[1] + z[4] * u[0])
        return np.array([z[0] + 0.05 * speed, speed, *z[2:]])

    u, y = map(np.asarray, record(PENDULUM, KEY, 200))
    first = 1.3 * PENDULUM.truth
    options = {"params": first, "prior": 1.0, "noise": 0.01, "process_noise": [0, 1e-4], "outlier": None}
    # Drift waits until a variance is below its prior, so it begins once they all are.
    start, _ = run_from_seed(learner_of(PENDULUM, **options), u[:50], y[:50])
    state, trace = jorsl.run(learner_of(PENDULUM, **options, drift=1e-3), start, u[50:], y[50:])
    Q = np.diag([0, 1e-4, 1e-5, 1e-5, 1e-5])
    z = np.r_[start.x, start.params]
    z, P, predictions = reference.kalman_filter(
        f, lambda z, u: z[:1], z, np.array(start.covariance), Q, np.array([[0.01]]), u[50:], y[50:]
    )
    assert_trees_close((state.x, state.params, trace.prediction), (z[:2], z[2:], predictions), atol=1e-9)
    assert_allclose(jorsl.standard_errors(state), np.sqrt(np.diag(P))[2:], rtol=1e-8)


@pytest.mark.parametrize("name", ["pendulum", "Duffing oscillator"])
def test_every_seed_finds_the_parameters_the_noise_and_honest_intervals(name):
    state, _ = over_seeds(PLANTS[name])
    assert worst_error(PLANTS[name], state) < 0.1
    assert coverage(PLANTS[name], state) >= 0.85
    assert np.median(jorsl.standard_errors(state) / PLANTS[name].truth) < 0.01
    assert np.median(state.noise) == pytest.approx(SENSOR_NOISE**2, rel=0.15)


def test_the_default_process_noise_follows_gusts_that_none_would_be_sure_and_wrong_about():
    plant = PLANTS["pendulum, light gusts"]
    state, trace = over_seeds(plant)
    without, its_trace = over_seeds(plant, process_noise=0.0)
    assert coverage(plant, state) > 0.8
    assert coverage(plant, without) < 0.5
    assert rms(trace.error[:, -500:]) < 0.85 * rms(its_trace.error[:, -500:])


def test_a_parameter_that_changes_is_followed_and_not_held_to_its_old_interval():
    changed = PENDULUM._replace(truth=PENDULUM.truth * [1.1, 1, 1])
    u, y = (jnp.concatenate(side) for side in zip(record(PENDULUM, KEY), record(changed, KEY), strict=True))
    state, trace = run_from_seed(learner_of(PENDULUM), u, y)
    assert np.all(np.abs(state.params - changed.truth) < 3 * jorsl.standard_errors(state))
    assert worst_error(changed, state) < 0.03
    assert trace.forgetting[1500:].min() < 1


def test_a_gap_does_not_widen_the_intervals_even_after_a_trend():
    u, y = record(PENDULUM, KEY, 300)
    online = learner_of(PENDULUM)
    state, _ = run_from_seed(online, u, y)
    state = state._replace(process_noise=state.process_noise._replace(trend=jnp.full(3, 1e3)))
    assert online.step(state, u[0], y[0])[1].forgetting < 1
    after, _ = jorsl.run(online, state, u, y * jnp.nan)
    assert_array_equal(jorsl.standard_errors(after), jorsl.standard_errors(state))


def test_the_gain_of_an_input_that_never_moves_keeps_its_guess_and_its_prior():
    state, trace = over_seeds(PENDULUM._replace(lowest_input=0, highest_input=0), seeds=8)
    assert trace.forgetting.min() < 1
    assert_allclose(state.params[0, 2], guess(PENDULUM, KEY)[2], rtol=1e-6)
    assert_allclose(jorsl.standard_errors(state)[:, 2], PENDULUM.truth[2], rtol=1e-6)


def test_a_first_state_that_is_known_exactly_needs_no_noise_level_either():
    state, _ = over_seeds(PENDULUM, seeds=8, x0=PENDULUM.start, state_prior=0.0)
    assert worst_error(PENDULUM, state) < 0.1
    u, y = record(PENDULUM, KEY, 20)
    _, trace = run_from_seed(learner_of(PENDULUM, x0=PENDULUM.start, state_prior=0.0), u, y)
    assert trace.status[0] == Status.OK


def test_a_record_without_noise_gives_the_parameters_almost_exactly():
    exact = learner_of(PENDULUM, params=PENDULUM.truth, x0=PENDULUM.start)
    without_noise = lambda u, y: (u, jorsl.rollout(exact, exact.init(KEY, u[0], y[0]), u))
    state, _ = over_seeds(PENDULUM, without_noise)
    assert worst_error(PENDULUM, state) < 1e-4


def test_a_model_that_is_sure_and_right_is_no_numerical_trouble():
    online = learner_of(PENDULUM, params=PENDULUM.truth, prior=0.0, state_prior=0.0)
    _, trace = run_from_seed(online, np.zeros((5, 1)), np.zeros((5, 1)))
    assert trace.status.max() == Status.OK


def test_an_unstable_plant_under_control_is_filtered_for_as_long_as_it_runs():
    A = np.array([[1.1, 0.3, 0.1], [-0.3, 1.1, 0.2], [0.1, 0.0, 0.9]])
    y = np.random.default_rng(0).normal(size=(2000, 1))
    u = np.zeros((2000, 0))
    online = jorsl.state_space(
        lambda _, x, u: A @ x, first_state, None, np.zeros(3), noise=1.0, process_noise=0.1, outlier=None
    )
    state, _ = run_from_seed(online, u, y)
    assert_allclose(state.covariance, solve_discrete_are(A.T, np.eye(3, 1), 0.1 * np.eye(3), 1), rtol=1e-3)


def test_a_state_that_only_noise_moves_is_followed_almost_as_well_as_by_the_best_filter():
    steps, noise = np.random.default_rng(0).normal(size=(2, 3000, 1))
    u, y = np.zeros((3000, 0)), np.cumsum(0.3 * steps, axis=0) + noise
    walk = partial(jorsl.state_space, lambda _, x, u: x, lambda _, x, u: x, None, 0.0)
    error, best = (
        run_from_seed(online, u, y)[1].error[500:] for online in (walk(), walk(noise=1, process_noise=0.09))
    )
    assert rms(error) < 1.1 * rms(best)


def test_the_units_of_the_states_the_parameters_and_the_outputs_do_not_matter(x64):
    u, y = record(PENDULUM, KEY, 300)
    of_x = np.array([1e3, 1e-4])
    of_params = np.array([1e-3, 1e5, 1.0])
    in_units = jorsl.state_space(
        lambda params, x, u: of_x * PENDULUM.transition(params / of_params, x / of_x, u),
        lambda params, x, u: 1e-6 * x[0] / of_x[0],
        lambda key: of_params * guess(PENDULUM, key),
        jnp.zeros(2),
        prior=(of_params * PENDULUM.truth) ** 2,
        state_prior=of_x**2,
    )
    expected, _ = run_from_seed(learner_of(PENDULUM), u, y)
    assert_allclose(run_from_seed(in_units, u, 1e-6 * y)[0].params / of_params, expected.params, rtol=1e-6)


def test_gaps_and_outliers_are_reported_and_do_little_harm():
    def spoil(u, y):
        y = y.at[::7].set(jnp.nan).at[600:700].set(jnp.inf).at[400].set(-9999).at[1000:1500:100].add(3)
        return u.at[801].set(jnp.nan), y.at[900].set(1e30)

    state, trace = over_seeds(PENDULUM, spoil, seeds=8)
    assert worst_error(PENDULUM, state) < 0.05
    assert np.isfinite(trace.prediction).all()
    assert np.all(trace.status[:, [7, 650, 801]] == Status.MISSING)
    assert np.all(trace.status[:, [400, 900, 1000]] == Status.OUTLIER)
    assert np.all(trace.status[:, [402, 902, 1002]] == Status.OK)


@pytest.mark.parametrize("options", [{}, {"noise": 1e-10, "process_noise": 0.0, "prior": 1e4}])
def test_the_covariance_stays_positive_definite_in_float32(options):
    u, y = record(PENDULUM, KEY, 100_000)
    # The second half has nothing to excite the plant.
    u = u.at[50_000:].set(0)
    y = y.at[50_000:].set(0)
    online = learner_of(PENDULUM, **options)

    def step(state, row):
        state, info = online.step(state, *row)
        return state, (state.covariance, info.status)

    _, (covariance, status) = jax.lax.scan(step, online.init(KEY, u[0], y[0]), (u, y))
    assert covariance.dtype == "float32"
    assert status.max() < Status.NUMERICAL
    covariance = np.array(covariance, float)
    scale = np.sqrt(np.einsum("tii->ti", covariance))
    assert np.linalg.eigvalsh(covariance / scale[:, :, None] / scale[:, None, :]).min() > 0


def test_a_step_that_is_not_finite_is_a_status_and_keeps_the_last_state():
    online = jorsl.state_space(lambda rate, x, u: rate * x + jnp.log(u), lambda _, x, u: x, 0.5, jnp.ones(1))
    before, _ = run_from_seed(online, np.ones((3, 1)), np.ones((3, 1)))
    after, info = online.step(before, -jnp.ones(1), jnp.ones(1))
    assert info.status == Status.NUMERICAL
    assert_trees_close(after, before, atol=0)


def test_an_empty_tank_whose_slope_is_infinite_is_no_trouble():
    plant = PLANTS["two tanks"]
    state, trace = run_from_seed(learner_of(plant, params=1.1 * plant.truth), *record(plant, KEY))
    assert trace.status.max() == Status.OK
    assert worst_error(plant, state) < 0.05
    # The hidden level is as uncertain after a row as before it, and the outflow of an empty tank can be measured.
    online = jorsl.state_space(
        plant.transition, lambda _, x, u: jnp.sqrt(x[0]), plant.truth, jnp.zeros(2), 0.0
    )
    state, info = online.step(online.init(KEY, jnp.ones(1), jnp.ones(1)), jnp.ones(1), jnp.ones(1))
    assert info.status == Status.OK
    assert state.covariance[1, 1] == pytest.approx(1, abs=0.01)


def test_a_rollout_is_the_models_own_run_and_can_be_differentiated(x64):
    u, y = record(PENDULUM, KEY, 320)
    online = learner_of(PENDULUM)
    state, _ = run_from_seed(online, u[:300], y[:300])
    future = u[300:].at[5].set(jnp.nan)
    _, blind = jorsl.run(online, state, future, y[300:] * jnp.nan)
    assert_allclose(jorsl.rollout(online, state, future), blind.prediction, atol=1e-12)
    assert_allclose(online.predict(state, future[0]), blind.prediction[0])
    assert rms(blind.prediction - y[300:]) < 2 * SENSOR_NOISE
    gradient = jax.grad(lambda plan: jorsl.rollout(online, state, plan)[1, 0])(jnp.zeros((2, 1)))
    assert_allclose(gradient[:, 0], [0.05**2 * state.params[2], 0])


def test_the_gradient_of_a_run_with_gaps_matches_finite_differences(x64):
    u, y = record(PENDULUM, KEY, 80)
    y = y.at[30].set(jnp.nan)

    @jax.jit
    @jax.value_and_grad
    def loss(prior):
        return jnp.nanmean(run_from_seed(learner_of(PENDULUM, prior=prior), u, y)[1].error ** 2)

    assert_allclose(loss(1.0)[1], (loss(1 + 1e-6)[0] - loss(1 - 1e-6)[0]) / 2e-6, rtol=1e-4)


def test_pytrees_whole_numbers_and_a_fixed_parameter_are_taken():
    def transition(params, x, u):
        vector = [params["gravity"], params["rest"][0], params["rest"][1]]
        angle, speed = PENDULUM.transition(vector, [x["angle"], x["speed"]], u)
        return {"angle": angle, "speed": speed}

    online = jorsl.state_space(
        transition,
        lambda params, x, u: x["angle"],
        {"gravity": 7, "rest": (1, 2)},
        {"angle": 0, "speed": 0},
        prior={"gravity": 25, "rest": (1, 0)},
    )
    state, _ = run_from_seed(online, *record(PENDULUM, KEY))
    assert_trees_close(state.params, {"gravity": 9.81, "rest": (0.5, 2)}, rtol=0.03)
    assert state.params["rest"][1] == 2
    errors = jorsl.standard_errors(state)
    assert errors["rest"][1] == 0 < errors["rest"][0] < 0.01


def test_a_recurrent_network_from_equinox_learns_a_plant_with_a_hidden_state():
    def draw(key):
        return eqx.nn.GRUCell(1, 3, key=key), eqx.nn.Linear(3, 1, key=key)

    online = jorsl.state_space(
        lambda net, x, u: net[0](u, x), lambda net, x, u: net[1](x), draw, jnp.zeros(3)
    )
    u, y = record(PENDULUM, KEY, 3500)
    state = jorsl.sweep(lambda: online, u[:3000], y[:3000], seeds=16, keep="state").state
    runs = jax.vmap(lambda state: jorsl.rollout(online, state, u[3000:]))(state)
    assert np.median([rms(run - y[3000:]) for run in runs]) < 0.3 * y.std()
    assert jax.tree.structure(jorsl.standard_errors(state)) == jax.tree.structure(state.params)
    # A module can be called, but it is parameters and no function of the key.
    linear = eqx.nn.Linear(1, 1, key=KEY)
    online = jorsl.state_space(lambda net, x, u: net(x), lambda net, x, u: x, linear, jnp.zeros(1))
    assert_array_equal(online.init(KEY, u[0], y[0]).params.weight, linear.weight)


def test_a_sweep_over_seeds_and_priors_is_single_runs(x64):
    u, y = record(PENDULUM, KEY, 100)
    build = lambda prior: learner_of(PENDULUM, prior=prior)
    result = jorsl.sweep(build, u, y, seeds=2, axes={"prior": [1.0, 10.0]}, keep="state")
    alone, _ = run_from_seed(build(10.0), u, y, seed=1)
    assert_allclose(result.state.params[1, 1], alone.params, rtol=1e-8)
    assert_allclose(jorsl.standard_errors(result.state)[1, 1], jorsl.standard_errors(alone), rtol=1e-8)


def test_float32_stays_float32_under_x64_strict_promotion_and_nan_checks(x64):
    u, y = (side.astype("float32") for side in record(PENDULUM, KEY, 3))
    online = learner_of(PENDULUM, params=PENDULUM.truth)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        state, trace = run_from_seed(online, u, y)
        results = state, trace, jorsl.rollout(online, state, u), jorsl.standard_errors(state)
    assert {str(leaf.dtype) for leaf in jax.tree.leaves(results)} == {"float32", "int32"}


def test_it_can_be_pickled():
    plant = PLANTS["two tanks"]
    online = jorsl.state_space(plant.transition, first_state, plant.truth, plant.start)
    rows = record(plant, KEY, 5)
    assert_trees_close(run_from_seed(pickle.loads(pickle.dumps(online)), *rows), run_from_seed(online, *rows))


def test_misuse_is_named():
    u, y = record(PENDULUM, KEY, 3)
    start = lambda **options: learner_of(PENDULUM, **options).init(KEY, u[0], y[0])
    custom = lambda f, g: jorsl.state_space(f, g, 1.0, jnp.zeros(2)).init(KEY, u[0], y[0])
    online = learner_of(PENDULUM)
    batch = jax.tree.map(lambda leaf: leaf[None], start())
    for call, message in [
        (lambda: custom(None, first_state), "transition must be a function"),
        (lambda: custom(lambda p, x, u: x[:1], first_state), "shaped like x0"),
        (lambda: custom(lambda p, x, u: x, lambda p, x, u: x), "one value for each measured output"),
        (lambda: start(prior=np.ones(2)), r"prior has the shapes \(2,\)"),
        (lambda: start(state_prior={"x": 1.0}), "state_prior has the shapes"),
        (lambda: start(process_noise=np.eye(2)), "process_noise has the shapes"),
        (lambda: start(noise=[1.0, 1.0]), "noise has the shapes"),
        (lambda: start(prior=np.array([1, -1, 1])), "prior must be at least 0"),
        (lambda: start(noise=0.0), "noise must be above 0"),
        (lambda: start(params={"name": "pendulum"}), "only numbers"),
        (lambda: start(x0=jnp.zeros(0)), "x0 is empty"),
        (lambda: start(x0=jnp.zeros(10_000)), "at most 10,000"),
        (lambda: online.init(KEY, u, y), r"u\[0\]"),
        (lambda: online.step(start(), u[0], jnp.zeros(2)), "y has 2 channels"),
        (lambda: online.step(batch, u[0], y[0]), "vmap"),
        (lambda: online.step(None, u[0], y[0]), "state must come from"),
        (lambda: jorsl.rollout(online, start(), u.T), "u has 3 channels"),
        (lambda: jorsl.identify(u, y, learner=online), r"jorsl\.run"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
