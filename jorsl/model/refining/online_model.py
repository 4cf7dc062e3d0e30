"""Turns fitted weights into an ordinary model, whose online learning goes on from them.

Recursive Gauss-Newton needs the covariance of the weights. That is taken from the fit's curvature: with Λ the prior's
precision, and J and r the Jacobian and the noise level of a set of errors,

    P = (Λ + Σ JᵀJ / r)⁻¹

The sum is over free-run errors and one-step errors. With the second alone, the next rows would move the weights in
just those directions that matter little one step ahead and much in a free run.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jorsl.fitting.refine.cost import noise_level
from jorsl.fitting.refine.networks import Fitted
from jorsl.fitting.refine.regression import Regression
from jorsl.fitting.refine.search import MIDDLE_HORIZON, MIN_DRAWN_ROWS, Search
from jorsl.fitting.refine.sensitivity import BLOCK
from jorsl.fitting.refine.whitened import Whitened
from jorsl.fitting.solver import Vector
from jorsl.identifiers.lags import Lags
from jorsl.identifiers.recipes import Recipe
from jorsl.model.engine import engine_for
from jorsl.model.model import Model
from jorsl.online.learner import LearnerState
from jorsl.rules.gain import without_gain_matrices

SHORTEST_MEMORY = 1000
"""Members remember as many rows as the record had, but at least this many, so that they do not soon forget the fit."""
SAMPLED_PREDICTIONS = 8 * BLOCK
"""The curvature is estimated from this many predictions, so that its cost does not grow with the record."""
SMALLEST_NOISE = 1e-20
"""This is added to a noise variance, in scaled units, so that an exact fit leaves a covariance that is finite."""
LARGEST_SENSITIVITY = 1e8
"""Sensitivities are clipped to this, since those of an unstable run would overflow JᵀJ."""
SMALLEST_EIGENVALUE = 1e-14
"""Eigenvalues of P⁻¹ are raised to this share of the largest, since smaller ones are lost in rounding."""


class _Posterior(NamedTuple):
    """What the record says of each output's network, in whitened coordinates."""

    weights: Float[np.ndarray, "*members outputs weights"]
    root: Float[np.ndarray, "*members outputs weights weights"]
    """A matrix R for which P = R Rᵀ."""
    noise: Float[np.ndarray, "*members outputs"]
    """The variance of the one-step errors."""


def to_online_model(model: Model, lags: Lags, fitted: Fitted, search: Search) -> Model:
    """Returns `model` with the fitted members in place of its own, and its stream where it stood.

    If the `lags` go further back than its own, the plant is taken to have been at rest before those. The model's
    stored rows and bank are left as they were, for the caller to replace.
    """
    regression = search.regression
    regressors = fitted.whitened.regressors
    rows = len(regression.x)
    member = fitted.whitened.member._replace(forgetting=1 - 1 / max(rows, SHORTEST_MEMORY))
    # With no sharpness, the members keep equal shares of the mean.
    recipe = Recipe((member,) * len(fitted.weights), sharpness=(0.0, 0.0))
    engine = engine_for(recipe, regressors, model.engine.screened)

    sampled_rows = max(SAMPLED_PREDICTIONS // regressors.outputs, MIN_DRAWN_ROWS)
    runs = regression.draw(search.rng, sampled_rows, MIDDLE_HORIZON)
    by_member = [_posterior(fitted, weights, runs, rows) for weights in fitted.weights]
    posterior = jax.tree.map(lambda *leaves: np.stack(leaves), *by_member)

    fresh = engine.unpack(engine.start(0))
    learner: PyTree = fresh.learner
    if isinstance(learner, LearnerState):
        learner = _with_posterior(learner, fitted.whitened, posterior)
    else:
        # The members are alike, so the ensemble holds them as one stacked state.
        members = (_with_posterior(learner.members[0], fitted.whitened, posterior),)
        largest_output = np.abs(np.nan_to_num(regression.y)).max(axis=0)
        learner = learner._replace(
            members=members, fresh=without_gain_matrices(members), reach=largest_output
        )

    stream = _stream_with_depth(model, regressors.depth)
    # The detector's reference was fitted to the old lags, and would take new ones for a change of the plant.
    detector = stream.detector if regressors == model.engine.regressors else fresh.detector
    packed = engine.pack(
        stream._replace(learner=learner, variance=posterior.noise.mean(axis=0), detector=detector)
    )
    return dataclasses.replace(model, lags=lags, recipe=recipe, engine=engine, packed=packed)


def _posterior(fitted: Fitted, weights: Vector, runs: Regression, rows: int) -> _Posterior:
    """Estimates one member's posterior after a record of that many `rows`, of which `runs` are a sample."""
    outputs = runs.y.shape[1]
    free_run = fitted.whitened.free_run.over(weights, runs)
    one_step = fitted.whitened.free_run.over(weights, runs._replace(age=np.zeros_like(runs.age)))

    information = np.array([np.diag(precision) for precision in fitted.precision.reshape(outputs, -1)])
    for outcome in (free_run, one_step):
        jacobian = np.clip(np.nan_to_num(outcome.jacobian()), -LARGEST_SENSITIVITY, LARGEST_SENSITIVITY)
        level = noise_level(outcome.errors) + SMALLEST_NOISE
        for output, columns in enumerate(np.split(jacobian, outputs, axis=1)):
            information[output] += columns.T @ columns * rows / len(runs.x) / level
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, SMALLEST_EIGENVALUE * values[:, -1:])

    measured = np.maximum(np.isfinite(runs.y).sum(axis=0), 1)
    noise = np.sum(one_step.errors**2, axis=0) / measured + SMALLEST_NOISE
    return _Posterior(weights.reshape(outputs, -1), vectors / np.sqrt(values)[:, None, :], noise)


def _with_posterior(blank: PyTree, whitened: Whitened, posterior: _Posterior) -> LearnerState:
    """Fills the `blank` state of the stacked members with their weights, covariances and noise variances."""
    covariance = _unwhitened_covariance(whitened, posterior.root)
    rule = blank.opt_state._replace(
        covariance=covariance,
        variances=np.diagonal(covariance, axis1=-2, axis2=-1),
        noise=np.repeat(posterior.noise[..., None], blank.opt_state.noise.shape[-1], axis=-1),
        samples=np.full_like(blank.opt_state.samples, whitened.member.noise_memory),
    )
    filled = LearnerState(whitened.unwhitened(posterior.weights), rule)
    # The state's own shapes may lack an axis of length 1, such as that of a single member.
    return jax.tree.map(lambda new, old: np.reshape(new, old.shape), filled, blank)


def _unwhitened_covariance(
    whitened: Whitened, root: Float[np.ndarray, "members outputs weights weights"]
) -> Float[np.ndarray, "members outputs weights weights"]:
    """Returns the covariance of the weights as the member holds them.

    Unwhitening is a linear map T, so this is (T R)(T R)ᵀ, and T R comes from unwhitening each column of R.
    """
    columns = np.moveaxis(root, -1, 0)
    leaves = jax.tree.leaves(whitened.unwhitened(columns))
    columns = np.concatenate([leaf.reshape(*columns.shape[:-1], -1) for leaf in leaves], axis=-1)
    root = np.ascontiguousarray(np.moveaxis(columns, 0, -1))
    covariance = root @ root.mT
    return (covariance + covariance.mT) / 2


def _stream_with_depth(model: Model, depth: int) -> PyTree:
    """Returns the model's stream with `depth` past rows. Any that it lacks repeat the oldest that it has."""
    stream: PyTree = model.state
    at_rest = np.tile(stream.past[:1], (depth, 1))
    past = np.vstack([at_rest, stream.past])[len(stream.past) :]
    filled = depth if stream.filled >= model.warm_up else min(stream.filled, depth)
    return stream._replace(past=past, filled=filled)
