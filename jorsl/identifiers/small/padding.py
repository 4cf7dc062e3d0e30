"""A preset in arrays of a few sizes, with its lags as data, so that one compiled program serves many sets of lags.

A spare regressor has the scale 0. A spare weight is 0 and has no variance, so it stays there. The spare weights come
after the member's own, so a model's gain matrix is a corner of the padded one, and is read without a copy.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jorsl.identifiers import recipes
from jorsl.identifiers.lags import Regressors
from jorsl.identifiers.recipes import Features, Member, Recipe
from jorsl.identifiers.small.step import FilterSettings, small_learner
from jorsl.networks import Weights
from jorsl.online.ensemble import ensemble_of
from jorsl.online.learner import Learner
from jorsl.online.per_output import per_output_of
from jorsl.online.settings import stack_alike

COARSE_STEP = 4
"""Few regressors get room for a multiple of this many. The small step is quick enough to make up for the waste."""
FINE_FROM = 16
"""From this many regressors on, a row's time is all in the gain matrices, which grow as the square of the room."""
FINE_STEP = 2
"""The room is then a multiple of this."""
ROWS_STEP = 32
"""The past rows that are kept are a multiple of this, which is further than most lags reach back."""
WEIGHTS_STEP = 4
"""A network has room for a multiple of this many weights, so that a row of its gain matrix fills whole registers."""


class PaddedLags(NamedTuple):
    """A `LagLayout` whose arrays are data. Only the whole numbers decide which program it needs."""

    inputs: int
    outputs: int
    size: int
    kept_rows: int
    depth: Int[Any, ""]
    places: Int[Any, " size"]
    watched: Int[Any, "2 watched"]


class PaddedPreset(NamedTuple):
    """All that a stream needs of a preset and its lags. Those with equal structures and shapes share a program."""

    filters: tuple[FilterSettings, ...]
    """For each stack of members, whose numbers have an axis of members if there are several, and one of outputs."""
    lags: PaddedLags


def padded_preset(recipe: Recipe, regressors: Regressors) -> PaddedPreset:
    """Returns the settings of a recipe that `has_small_step`."""
    lags = _padded_lags(regressors)

    def of_member(member: Member) -> FilterSettings:
        each = [_settings(member, regressors, output, lags.size) for output in range(regressors.outputs)]
        ((_, stack),) = stack_alike(each)
        return stack

    members = list(map(of_member, recipe.members))
    if len(members) > 1:
        members = [stack for _, stack in stack_alike(members)]
    return PaddedPreset(tuple(members), lags)


def padded_learner(recipe: Recipe, filters: tuple[FilterSettings, ...]) -> Learner:
    """Returns what `recipes.build` does, but with the small step, from the `filters` of a `PaddedPreset`."""
    if len(recipe.members) == 1:
        return per_output_of(small_learner(filters[0]))
    stacks = tuple((len(stack.prior), per_output_of(small_learner(stack))) for stack in filters)
    return ensemble_of(stacks, recipe.memory, recipe.sharpness)


def with_zeros(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Returns an array of this shape that holds the `values` in its first corner, and zeros elsewhere."""
    result = np.zeros(shape, values.dtype)
    result[tuple(map(slice, values.shape))] = values
    return result


def _padded_lags(regressors: Regressors) -> PaddedLags:
    """Returns the regressors, followed by spare ones that repeat the last."""
    size = _rounded_up(regressors.size, COARSE_STEP if regressors.size < FINE_FROM else FINE_STEP)
    kept_rows = _rounded_up(regressors.depth, ROWS_STEP)
    spare_values = (kept_rows - regressors.depth) * (regressors.inputs + regressors.outputs)
    places = np.pad(regressors.places + spare_values, (0, size - regressors.size), "edge")
    depth = np.array(regressors.depth, np.int32)
    return PaddedLags(
        regressors.inputs, regressors.outputs, size, kept_rows, depth, places, regressors.watched
    )


def _rounded_up(count: int, step: int) -> int:
    return count + -count % step


def _settings(member: Member, regressors: Regressors, output: int, size: int) -> FilterSettings:
    """Returns the member's settings for one output, with room for `size` regressors."""
    order = _order(member.hidden, regressors.size, size)
    part_sizes = [part.size for part in jax.tree.leaves(recipes.weight_shapes(member, regressors))]

    def per_weight(per_part: Weights) -> Float[np.ndarray, " weights"]:
        return with_zeros(np.repeat(jax.tree.leaves(per_part), part_sizes), order.shape)

    features = recipes.features_of(member, regressors, [output])
    return FilterSettings(
        units=member.hidden,
        forgets=member.forgets,
        features=Features(*(with_zeros(part, (*part.shape[:-1], size)) for part in features)),
        order=order,
        places=np.argsort(order),
        prior=per_weight(recipes.priors(member, regressors)),
        drift=per_weight(recipes.drifts(member)),
        forgetting=member.forgetting,
        noise_memory=member.noise_memory,
        outlier=member.outlier,
    )


def _order(units: int, regressors: int, size: int) -> Int[np.ndarray, " weights"]:
    """Returns `FilterSettings.order`: the member's own weights in the order of `Weights`, and then the spare ones."""
    H = np.arange(units * size).reshape(units, size)
    c_V_b = H.size + np.arange(2 * units + 1)
    W = H.size + c_V_b.size + np.arange(size)
    room = H.size + c_V_b.size + W.size
    if units:
        used = np.concatenate([H[:, :regressors].ravel(), c_V_b, W[:regressors]])
        room = _rounded_up(room, WEIGHTS_STEP)
    else:
        used = np.concatenate([W[:regressors], c_V_b])
    return np.concatenate([used, np.setdiff1d(np.arange(room), used)])
