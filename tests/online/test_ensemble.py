import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jorsl
from jorsl.online.per_output import per_output
from tests.data import assert_trees_close, paper_rows, rms, run_from_seed

pytestmark = pytest.mark.usefixtures("x64", "quick_compile")
AFFINE = jorsl.Network(lambda key, x, y: jnp.zeros((len(x) + 1, len(y))), lambda w, x: w[0] + x @ w[1:])


def rls(forgetting):
    return jorsl.learner(AFFINE, jorsl.gauss_newton(forgetting))


def test_it_is_the_weighted_mean_of_its_members_run_alone():
    members, (x, y) = [rls(0.9), rls(0.99), jorsl.learner(AFFINE, optax.sgd(0.1))], paper_rows(60)
    state, trace = run_from_seed(jorsl.ensemble(members, memory=[10], sharpness=[2]), x, y)
    assert [len(stack.params) for stack in state.members] == [2, 1]
    alone = np.stack([run_from_seed(member, x, y)[1].prediction for member in members], axis=1)
    score, weights = np.zeros((3, 2)), np.ones((3, 2))
    for t, predictions in enumerate(alone):
        np.testing.assert_allclose(
            trace.prediction[t], np.average(predictions, axis=0, weights=weights), atol=1e-9
        )
        score += ((np.array(y[t]) - predictions) ** 2 - score) / min(t + 1, 10)
        weights = np.maximum((score / score.min(axis=0)) ** (-2 * min(t + 1, 10) / 10) - 1e-4, 0)
    np.testing.assert_allclose(state.weights, weights / weights.sum(axis=0), atol=1e-9)


def test_each_output_has_its_own_weights():
    fixed = lambda value: jorsl.learner(
        jorsl.Network(lambda *_: jnp.zeros(2), lambda w, x: w + value), optax.sgd(0.0)
    )
    both = jorsl.ensemble([fixed(0.0), fixed(1.0)])
    state, trace = run_from_seed(both, jnp.zeros((50, 1)), jnp.tile(jnp.array([0.01, 0.99]), (50, 1)))
    np.testing.assert_allclose(state.weights, np.eye(2), atol=1e-12)
    np.testing.assert_array_equal(both.predict(state, jnp.zeros(1)), trace.prediction[-1])


def test_a_member_that_diverges_never_poisons_the_others():
    x, y = paper_rows(400)
    state, trace = run_from_seed(jorsl.ensemble([jorsl.learner(AFFINE, optax.sgd(1e6)), rls(0.99)]), x, y)
    alone, expected = run_from_seed(rls(0.99), x, y)
    assert not trace.status.any()
    assert rms(trace.error) < 1.05 * rms(expected.error)
    assert_trees_close(jax.tree.map(lambda leaf: leaf[0], state.members[1]), alone, atol=1e-9)


def test_a_member_with_ruined_weights_is_restarted_and_wins_its_weight_back():
    x, y = paper_rows(1000)
    both = jorsl.ensemble([rls(0.98), jorsl.learner(AFFINE, optax.sgd(1e-3))])
    state, _ = run_from_seed(both, x, y)
    ruined = state.members[0]._replace(params=state.members[0].params * np.nan)
    state, trace = jorsl.run(both, state._replace(members=(ruined, state.members[1])), x[:8], y[:8])
    assert np.isfinite(trace.prediction).all() and not state.weights[0].any()
    assert jorsl.run(both, state, x, y)[0].weights[0].min() > 0.9


@pytest.mark.parametrize(
    ("value", "status"), [(np.nan, jorsl.Status.MISSING), (1e200, jorsl.Status.NUMERICAL)]
)
def test_samples_that_no_member_can_use_change_nothing(value, status):
    both, (x, y) = jorsl.ensemble([rls(0.9), rls(0.99)]), paper_rows(30)
    state, _ = run_from_seed(both, x, y)
    after, trace = jorsl.run(both, state, x, jnp.full_like(y, value))
    assert (trace.status == status).all()
    assert_trees_close(after, state, atol=0)


def test_per_output_equals_separate_runs():
    x, y = paper_rows(40)
    trace = run_from_seed(per_output([rls(0.9), rls(0.99)]), x, y)[1]
    for k, forgetting in enumerate((0.9, 0.99)):
        np.testing.assert_allclose(
            trace.error[:, [k]], run_from_seed(rls(forgetting), x, y[:, [k]])[1].error, atol=1e-10
        )


def test_members_must_be_learners():
    with pytest.raises(ValueError, match="got Network"):
        jorsl.ensemble([jorsl.mlp(3)])
