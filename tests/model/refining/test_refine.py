import dataclasses

import jax
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jorsl
from jorsl import Lags
from jorsl.fitting.refine import search
from jorsl.identifiers.recipes import Recipe, build
from jorsl.model.engine import engine_for
from jorsl.model.refining.candidates import candidate, lags_to_try
from jorsl.model.refining.held_out import has_learned_just, simulator_after
from jorsl.model.refining.refine import refine
from jorsl.model.runs.frozen import predictor_of
from jorsl.model.runs.runs import simulate_by
from jorsl.model.stored import StoredRecord
from jorsl.records.stored.prepared import prepared_experiments

POLES, ZEROS = [1, -1.5, 0.7], [0, 1, 0.5]


def linear_plant(seed, rows=1500, noise=1.0):
    """Inputs, measured outputs and true outputs. Noise on the outputs biases a one-step fit."""
    u, e = np.random.default_rng(seed).normal(size=(2, rows))
    y = lfilter(ZEROS, POLES, u)
    return u, y + noise * e, y


def nonlinear_plant(seed, rows=600):
    rng = np.random.default_rng(seed)
    u, y = np.repeat(rng.uniform(-2, 2, rows // 4), 4), np.zeros(rows)
    for t in range(1, rows):
        y[t] = 0.8 * y[t - 1] + np.tanh(1.5 * u[t - 1] - 0.5 * y[t - 1])
    return u, y + 0.2 * rng.normal(size=rows), y


def free_run_error(model, u, y, given=None):
    given = given or model.warm_up
    y = y.reshape(len(y), -1)
    simulated = jorsl.simulate(model, u, y[:given], steps=len(y))
    return np.sqrt(np.mean(((simulated - y) / y.std(axis=0))[given:] ** 2))


@pytest.fixture(scope="module", autouse=True)
def few_starts():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "MAX_STARTS", 2)
        yield


@pytest.fixture(scope="module")
def linear():
    u, y, _ = linear_plant(0)
    # As from a version 1 file, whose one-step model runs free.
    model = dataclasses.replace(
        jorsl.identify(u, y, lags=2, learner="linear")[0], stored=StoredRecord.empty(None, 1, 1)
    )
    return model, refine(model, u, y)


@pytest.fixture(scope="module")
def network():
    u, y, _ = nonlinear_plant(0)
    model, _ = jorsl.identify(u, y, lags=1, learner="gauss-newton")
    return model, refine(model, u, y)


@pytest.mark.parametrize("given", [1, 50])
def test_a_trial_simulates_as_the_model_that_it_becomes(x64, given):
    rows = np.column_stack(nonlinear_plant(0, rows=1200)[:2])
    rows[700:720, 0] = np.nan
    model, _ = jorsl.identify(rows[:100, 0], rows[:100, 1], lags=1, learner="gauss-newton")
    rows[[1, 20], 1] = np.nan
    rows = model.scaling.scaled(rows)
    trial = candidate(model, Lags(2, 3), prepared_experiments([rows[:300]], 1), brief=True)
    found = trial.fit(search.Search(trial.regression, np.random.default_rng(0), lambda _: None))
    simulators = found.simulator, predictor_of(found.build_model())
    np.testing.assert_allclose(*(simulate_by(one, rows, 1, given) for one in simulators), atol=1e-9)


def test_a_model_is_taken_back_to_the_held_out_rows_from_its_own_seed():
    u, y, _ = nonlinear_plant(0)
    options = {"lags": 1, "learner": "gauss-newton", "scaling": jorsl.Scaling.fit(u, y), "seed": 5}
    model, earlier = (jorsl.identify(u[:rows], y[:rows], **options)[0] for rows in (600, 400))
    rows = model.scaling.scaled(np.column_stack([u, y]))
    simulators = simulator_after(model, prepared_experiments([rows[:400]], 1)), predictor_of(earlier)
    np.testing.assert_array_equal(*(simulate_by(one, rows, 1, 5) for one in simulators))


def test_a_refined_model_is_known_whatever_its_notes_say(network):
    model, refined = network
    experiments = [model.scaling.scaled(np.column_stack(nonlinear_plant(0)[:2]))]
    assert has_learned_just(dataclasses.replace(model, remarks=refined.notes), experiments)
    assert not has_learned_just(refined, experiments)


def test_a_linear_model_stays_linear_and_loses_its_bias(linear):
    model, refined = linear
    u, _, y = linear_plant(1)
    assert [member.widths for member in refined.recipe.members] == [()]
    assert free_run_error(refined, u, y) < 0.03 < 0.15 < free_run_error(model, u, y)
    assert refined.notes == ("refined for free run on 1,500 rows",)


def test_networks_recover_a_nonlinear_plant(network):
    model, refined = network
    u, _, y = nonlinear_plant(1)
    assert free_run_error(refined, u, y) < min(0.04, free_run_error(model, u, y) / 1.5)


def test_refining_again_finds_the_same_fit_and_so_changes_nothing(network):
    assert refine(network[1], *nonlinear_plant(0)[:2]) is network[1]


def test_update_carries_on_from_the_stream_and_keeps_the_free_run(network):
    model, refined = network
    u, y, _ = (signal[600:] for signal in nonlinear_plant(0, rows=800))
    assert refined.samples == model.samples
    np.testing.assert_array_equal(refined.state.past, model.state.past)
    updated, trace = jorsl.update(refined, u, y)
    np.testing.assert_allclose(trace.prediction[0], jorsl.forecast(refined, u[:1])[0], rtol=1e-9)
    assert (trace.status == jorsl.Status.OK).all()
    assert 0.7 < np.std(trace.error[1:] / trace.std[1:]) < 1.3
    assert np.std(trace.error[1:]) < 1.2 * np.std(jorsl.update(model, u, y)[1].error[1:])
    test_u, _, test_y = nonlinear_plant(1)
    assert 0 < abs(free_run_error(updated, test_u, test_y) - free_run_error(refined, test_u, test_y)) < 0.02


def test_recipe_and_state_rebuild_the_model(network):
    refined, (u, y, _) = network[1], nonlinear_plant(1)
    regressors = refined.engine.regressors
    engine = engine_for(build(Recipe.from_json(refined.recipe.to_json()), regressors), regressors)
    rebuilt = dataclasses.replace(refined, engine=engine, packed=engine.pack(refined.state))
    np.testing.assert_array_equal(jorsl.simulate(rebuilt, u, y[:1]), jorsl.simulate(refined, u, y[:1]))


def test_experiments_gaps_and_wild_samples_leave_the_fit_sound(linear, capsys):
    experiments = [linear_plant(seed, rows)[:2] for seed, rows in enumerate((900, 700, 2))]
    (u, y), (other_u, other_y), _ = experiments
    y[::7] = u[300:340] = other_y[:5] = np.nan
    y[500], other_u[100] = 1e9, -1e12
    refined = refine(linear[0], *map(list, zip(*experiments, strict=True)), progress=True)
    u, _, y = linear_plant(9)
    assert free_run_error(refined, u, y) < 0.05
    assert "100%" in capsys.readouterr().err


def test_a_time_series_of_two_outputs_keeps_its_frequency():
    angle = 0.3 * np.arange(400)
    y = np.column_stack([np.sin(angle), np.cos(angle)])
    noisy = y + 0.02 * np.random.default_rng(0).normal(size=y.shape)
    model, _ = jorsl.identify(None, noisy, lags=1, learner="optimal-rate")
    assert free_run_error(refine(model, None, noisy), None, y) < 0.1


def test_a_custom_ensemble_that_diverges_is_rescued_in_its_own_shape(capsys):
    u, y, _ = linear_plant(0)
    line = jorsl.mlp((), output="linear")
    learner = jorsl.ensemble([jorsl.learner(line, optax.sgd(rate)) for rate in (0.01, 0.02)])
    model, _ = jorsl.identify(u, y, lags=2, learner=learner)
    state = model.state
    members = jax.tree.map(lambda leaf: 3 * leaf, state.learner.members)
    packed = model.engine.pack(state._replace(learner=state.learner._replace(members=members)))
    model = dataclasses.replace(model, packed=packed)
    refined = refine(model, u, y)
    u, _, y = linear_plant(1)
    assert not np.abs(jorsl.simulate(model, u, y[:2])).max() < 1e6
    assert refined.engine is model.engine and refined.recipe is None
    assert free_run_error(refined, u, y) < 0.03
    assert not capsys.readouterr().err and not jax.config.jax_enable_x64


def test_a_model_that_nothing_beats_comes_back_itself(linear):
    refined, (u, y, _) = linear[1], linear_plant(0)
    exact = jorsl.simulate(refined, u, y[:2])
    assert refine(refined, u, exact) is refined


def test_a_bank_is_kept_where_new_weights_do_no_better_on_held_out_rows():
    u, y, _ = linear_plant(0)
    model, _ = jorsl.identify(u, y, lags=2, learner="linear")
    assert refine(model, u, y) is model


def test_chosen_lags_are_chosen_again_and_the_stream_keeps_its_place():
    u = np.random.default_rng(0).normal(size=2500)
    y = lfilter(np.r_[0, np.random.default_rng(1).normal(size=35) * 0.93 ** np.arange(35)], [1, -0.5], u)
    model, _ = jorsl.identify(u[:2400], y[:2400], learner="linear")
    refined = refine(model, u[:2400], y[:2400])
    assert refined.lags.nb == 40 > model.lags.nb and refined.samples == 2400
    assert model.state.detector.reference.learned.all() and not refined.state.detector.reference.learned.any()
    for predicted in (
        jorsl.forecast(refined, u[2400:]),
        jorsl.update(refined, u[2400:], y[2400:])[1].prediction,
    ):
        np.testing.assert_allclose(predicted[:, 0], y[2400:], atol=1e-3)
    assert lags_to_try(jorsl.identify(u, y, lags=2, learner="linear")[0], 2500) == [Lags(2, 2)]


def test_what_cannot_be_refined_is_refused_with_the_cause(linear):
    u, y, _ = linear_plant(0, rows=20)
    with pytest.raises(ValueError, match="needs at least 3 rows"):
        refine(linear[0], u[:2], y[:2])
    with pytest.raises(ValueError, match="fewer gaps"):
        refine(linear[0], u, np.nan * y)
    with pytest.raises(ValueError, match="seed must be"):
        refine(linear[0], u, y, seed=-1)
    with pytest.raises(ValueError, match="3,001 weights is above the limit of 3,000"):
        search.plan_for(1000, 3001, linear[0].engine.regressors)
    inner = jorsl.learner(jorsl.mlp(()), optax.sgd(0.1))
    listed = jorsl.Learner(
        lambda *args: [inner.init(*args)],
        lambda state, x, y: (state, inner.step(state[0], x, y)[1]),
        lambda state, x: inner.predict(state[0], x),
    )
    with pytest.raises(TypeError, match=r"LearnerState or an EnsembleState .* got list"):
        refine(jorsl.identify(u, y, lags=1, learner=listed)[0], u, y)


def test_silverbox_is_simulated_within_a_millivolt_from_a_short_stretch(records):
    u, y = np.loadtxt(records / "silverbox.csv", delimiter=",", skiprows=1).T
    model, _ = jorsl.identify(u[:2000], y[:2000], lags=Lags(3, 4, 0), learner="gauss-newton")
    refined = refine(model, u[:2000], y[:2000])
    assert free_run_error(refined, u[2000:4000], y[2000:4000], 50) * y.std() < 1e-3
