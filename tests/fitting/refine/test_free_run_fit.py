import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.signal import lfilter

import jorsl
from jorsl import Lags
from jorsl.fitting.refine import networks, search
from jorsl.fitting.refine.cost import FreeRunTrial, Prior
from jorsl.fitting.refine.regression import regression_of
from jorsl.fitting.refine.sensitivity import BLOCK, FreeRun
from jorsl.fitting.refine.whitened import Whitened
from jorsl.fitting.solver import descend
from jorsl.fitting.whitening import whitening_of
from jorsl.identifiers.lags import regressors_of
from jorsl.identifiers.recipes import Member
from jorsl.records.stored.prepared import prepared_record

POLES, ZEROS = [1, -1.5, 0.7], [0, 1, 0.5]


def linear_plant(seed, rows=1500, noise=1.0):
    """Inputs, measured outputs and true outputs. Noise on the outputs biases a one-step fit."""
    u, e = np.random.default_rng(seed).normal(size=(2, rows))
    y = lfilter(ZEROS, POLES, u)
    return u, y + noise * e, y


def regression_from(experiments, regressors, **options):
    starts = np.concatenate([np.arange(len(rows)) == 0 for rows in experiments])
    record = prepared_record(np.concatenate(experiments), starts, regressors.inputs)
    return regression_of(record, regressors, **options)


def search_on(regression):
    return search.Search(regression, np.random.default_rng(0), lambda _: None)


def test_errors_and_sensitivities_are_those_of_a_plain_loop(x64):
    regressors, rng = regressors_of(Lags((2, 1), 2, 0), 1, 2), np.random.default_rng(0)
    experiments = [rng.normal(size=(rows, 3)) for rows in (BLOCK // 2 + 30, 40)]
    experiments[0][100, 1] = np.nan
    weights = 0.3 * rng.normal(size=10)

    def plain(weights):
        errors = []
        for rows in experiments:
            u, y = rows[:, 0], rows[:, 1:].copy()
            for t in range(2, len(rows)):
                y[t] = np.tanh(
                    weights.reshape(2, 5) @ [u[t], u[t - 1], y[t - 1, 0], y[t - 2, 0], y[t - 1, 1]]
                )
            errors.append((rows[:, 1:] - y)[2:])
        return np.nan_to_num(np.concatenate(errors))

    run = FreeRun(lambda w, x: jnp.tanh(w.reshape(2, 5) @ x), regressors)
    regression = regression_from(experiments, regressors)
    differences = [
        (plain(weights - step) - plain(weights + step)).ravel() / 2e-6 for step in 1e-6 * np.eye(10)
    ]
    np.testing.assert_allclose(run.errors(weights, regression), plain(weights), atol=1e-12)
    np.testing.assert_allclose(run.over(weights, regression).jacobian(), np.transpose(differences), atol=1e-7)


@pytest.mark.parametrize("widths", [(), (3, 2)])
def test_a_presets_networks_run_and_differentiate_as_their_plain_predictor_does(x64, widths):
    regressors, rng = regressors_of(Lags((2, 1), 2, 0), 1, 2), np.random.default_rng(0)
    regression = regression_from([rng.normal(size=(BLOCK // 2 + 30, 3))], regressors).draw(rng, 600, 50)
    whitening = whitening_of(regression.x, regression.y)
    member = Member(**dict(zip(("hidden", "second"), widths, strict=False)))
    network = jorsl.mlp(widths, output="linear", bypass=bool(widths))
    flat, unravel = ravel_pytree(network.init(jax.random.key(0), jnp.zeros(5), jnp.zeros(1)))

    def predict(weights, x):
        z = whitening.matrix @ (x - whitening.centre)
        return whitening.unit * jnp.hstack([network.apply(unravel(own), z) for own in weights.reshape(2, -1)])

    weights, whitened = 0.5 * rng.normal(size=2 * flat.size), Whitened(member, whitening, regressors)
    found = whitened.free_run.over(weights, regression)
    expected = FreeRun(predict, regressors).over(weights, regression)
    np.testing.assert_allclose(found.errors, expected.errors, atol=1e-12)
    np.testing.assert_allclose(found.jacobian(), expected.jacobian(), atol=1e-12)

    x = regression.x[0]
    call = jax.jit(lambda predictor: predictor(x))
    np.testing.assert_allclose(call(whitened.predictor(weights)), predict(weights, x), atol=1e-12)
    mean = (predict(weights, x) + predict(2 * weights, x)) / 2
    np.testing.assert_allclose(call(whitened.predictor(np.array([weights, 2 * weights]))), mean, atol=1e-12)


def test_descent_recovers_an_output_error_plant_exactly(x64):
    u, y, _ = linear_plant(0, rows=300, noise=0)
    regressors = regressors_of(Lags(2, 2), 1, 1)
    run, zeros = FreeRun(lambda w, x: (w @ x)[None], regressors), np.zeros(4)
    regression = regression_from([np.column_stack([u, y])], regressors)
    start = FreeRunTrial.first(run, regression, Prior(zeros, zeros), zeros)
    found = descend(start.at, start, 100, search.SOLVER)
    np.testing.assert_allclose(found.theta, [1, 0.5, 1.5, -0.7], atol=1e-9)


def test_under_a_prior_a_static_gain_is_the_ridge_estimate(x64):
    u, noise = np.random.default_rng(0).normal(size=(2, 100))
    y = 2 * u + noise
    regressors = regressors_of(Lags(0, 1, 0), 1, 1)
    regression = regression_from([np.column_stack([u, y])], regressors)
    prior = Prior(centre=np.array([-1.0]), precision=np.array([10.0]))
    start = FreeRunTrial.first(FreeRun(lambda w, x: w * x, regressors), regression, prior, np.zeros(1))
    penalty = 10 * start.noise
    found = descend(start.at, start, 100, search.SOLVER)
    assert found.theta[0] == pytest.approx((u @ y - penalty) / (u @ u + penalty))


def test_a_held_out_stretch_is_not_learned_from_and_decides_where_to_stop(x64):
    u, regressors, zero = (
        np.random.default_rng(0).normal(size=500),
        regressors_of(Lags(0, 1, 0), 1, 1),
        np.zeros(1),
    )
    run = FreeRun(lambda w, x: w * x, regressors)

    def fitted(held_out_gain):
        y = np.where(np.arange(500) < 400, 2, held_out_gain) * u
        regression = regression_from([np.column_stack([u, y])], regressors)
        rest, held = search_on(regression).holding_out(0.799)
        draws = rest.draws([search.Stage(50, 500, 2)])
        return rest.fit_with_early_stopping(run, zero, Prior(zero, zero), draws, held)[0]

    assert fitted(3) == pytest.approx(2)
    assert fitted(-1) == 0


def test_early_stopping_keeps_networks_from_learning_a_disturbance_by_heart(x64, monkeypatch):
    monkeypatch.setattr(search, "MAX_STARTS", 5)
    # Each fifth of the record has its own range of inputs and its own offset, which the other fifths do not foretell.
    rng = np.random.default_rng(0)
    u = np.repeat([-2, -1, 0, 1, 2], 200) + rng.uniform(-0.5, 0.5, 1000)
    disturbance = np.repeat([0.2, -0.3, 0.2, -0.3, 0.2], 200) + 0.3 * rng.normal(size=1000)
    regressors = regressors_of(Lags(0, 1, 0), 1, 1)
    regression = regression_from([np.column_stack([u, u + disturbance])], regressors)
    _, fit = networks.prepare(regression, regressors, linear=False, brief=False)
    fitted = fit(search_on(regression))
    y_hat = jax.vmap(fitted.whitened.predictor(np.array(fitted.weights)))(regression.x)[:, 0]
    assert len(fitted.weights) == 5 and fitted.whitened.member.widths
    assert np.std(y_hat - u) < 0.1 * np.std(disturbance)


def test_runs_cross_no_experiment_or_long_gap_and_start_on_measured_outputs():
    rows = np.repeat(np.arange(300.0)[:, None], 2, axis=1)
    rows[50:70, 0] = rows[200:210, 1] = np.nan
    regression = regression_from([rows[:150], rows[150:] + 1000], regressors_of(Lags(2, 2), 1, 1))
    assert regression.y[regression.age == 0, 0].tolist() == [2, 72, 1152]
    runs = regression.draw(np.random.default_rng(0), 2000, 16)
    starts, steps = runs.age == 0, np.diff(runs.y[:, 0])[runs.age[1:] > 0]
    assert len(runs.x) == 2000 and 2000 / 16 <= starts.sum() < 2000 / 8
    assert set(steps[np.isfinite(steps)]) == {1}
    assert (runs.x[starts, 2] - runs.x[starts, 3] == 1).all()


def test_a_run_waits_for_its_own_stretchs_first_output_and_a_gap_holds_the_last():
    rows = np.repeat(np.arange(40.0)[:, None], 2, axis=1)
    rows[:3, 1] = rows[10:12, 1] = rows[20:25, 1] = np.nan
    regression = regression_from([rows[:20], rows[20:]], regressors_of(Lags(1, 1), 1, 1))
    assert regression.x[regression.age == 0].tolist() == [[3, 3], [25, 25]]
    assert regression.x[~regression.may_start].tolist() == [[10, 9], [11, 9]]


def test_a_record_shorter_than_its_lags_has_no_rows():
    assert regression_from([np.eye(2)], regressors_of(Lags(3, 3), 1, 1)).x.shape == (0, 6)


def test_a_long_record_is_cut_to_pieces_from_end_to_end():
    rows = np.arange(10_000.0)[:, None]
    regression = regression_from([rows], regressors_of(Lags(1, 0), 0, 1), most=800)
    assert (len(regression.y), regression.y[0, 0], regression.y[-1, 0], np.sum(regression.age == 0)) == (
        800,
        1,
        9999,
        8,
    )
