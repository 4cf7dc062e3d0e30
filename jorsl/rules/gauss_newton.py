"""Criterion (1) minimised recursively, with a gain matrix in place of the scalar η*."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from jorsl.rules.contract import (
    Params,
    ResidualFn,
    Scalar,
    Setting,
    check_range,
    is_constant,
    require,
    scalar_dtype,
)
from jorsl.rules.forgetting import Forgetting, as_forgetting

MAX_WEIGHTS = 10_000
"""The gain matrix of this many weights takes 0.8 GB in float64."""
NOISE_LEVELS = 32
"""`init` cannot know the number of outputs, so it makes room for this many. More outputs share one level."""
CEILING = 100.0
"""Forgetting raises a weight's variance to at most this multiple of its prior."""
LARGEST_SURPRISE = 100.0
"""A squared error counts toward the noise level as at most this multiple of its expected size."""

Vector = Float[Array, " weights"]
Matrix = Float[Array, "weights weights"]


class GaussNewtonState(NamedTuple):
    covariance: Matrix
    variances: Vector
    """The diagonal of the covariance."""
    noise: Float[Array, " levels"]
    """Each output's noise variance r."""
    samples: Float[Array, " levels"]
    """How many samples each noise level rests on."""
    frozen: Bool[Array, " weights"]
    forgetting: Scalar
    forgetting_state: PyTree


class _Belief(NamedTuple):
    # With its diagonal at hand, P is read once and rewritten once a sample.
    covariance: Matrix
    variances: Vector


class _Settings(NamedTuple):
    forgetting: Forgetting
    drift: PyTree
    prior: PyTree
    noise: Setting
    noise_memory: Setting | None
    outlier: Setting | None


def gauss_newton(
    forgetting: Setting | Forgetting = 1.0,
    *,
    drift: PyTree = 0.0,
    prior: PyTree = 1.0,
    noise: Setting = 0.1,
    noise_memory: Setting | None = 50.0,
    outlier: Setting | None = 4.0,
) -> optax.GradientTransformationExtraArgs:
    """Recursive Gauss-Newton, which is RLS on a linear model and an extended Kalman filter on any other.

    For each entry e of the residual, with h the gradient of its ŷ and r its output's noise variance:

        s = hᵀ P h + r        Δθ = P h e / s        P ← P − P h hᵀ P / s

    and then, once a sample, P ← P / λ + r̄ Q. Time and memory go as the square of the number of weights.

    The step comes from `residual_fn`, whose last axis counts the outputs. The incoming gradient only marks
    frozen weights, by being zero where it should not be, so clip or scale after this rule and not before.

    Args:
        forgetting: λ, a number or a rule of section 3.5, taken as 1 where the rule gives more.
        drift: The diagonal of Q: how far weights wander in a sample, as a variance in units of the mean noise
            variance r̄. A number, or a pytree prefix of the parameters.
        prior: The diagonal of the first P, given like `drift`. Drift raises no variance above its prior, nor
            forgetting above 100 times that, so P stays bounded without excitation.
        noise: The first r, in the squared units of y.
        noise_memory: The number of samples over which r is estimated; `None` keeps it fixed.
        outlier: An error beyond this many standard deviations has its s raised until it is not; `None` trusts
            every sample.

    With `noise=1, noise_memory=None, outlier=None` it is textbook RLS:

    >>> rule = gauss_newton(prior=1e6, noise=1.0, noise_memory=None, outlier=None)
    >>> x, y, w = jnp.array([[1.0, 0.0], [1.0, 1.0]]), jnp.array([2.0, 5.0]), jnp.zeros(2)
    >>> step, _ = rule.update(-x.T @ y, rule.init(w), w, residual_fn=lambda w: y - x @ w)
    >>> print(step.round(2))
    [2. 3.]
    """
    check_range("forgetting", forgetting, 0, 1, above=True)
    check_range("noise", noise, 0, above=True)
    check_range("noise_memory", noise_memory, 2)
    check_range("outlier", outlier, 1)
    for name, variances in (("drift", drift), ("prior", prior)):
        for variance in jax.tree.leaves(variances):
            check_range(name, variance, 0)
    settings = _Settings(as_forgetting(forgetting), drift, prior, noise, noise_memory, outlier)
    return optax.GradientTransformationExtraArgs(Partial(_init, settings), Partial(_update, settings))


def without_gain_matrices(state: PyTree) -> PyTree:
    """`state` with None for each gain matrix.

    They are bounded by construction and are most of a step's cost, so guards need not look at them.
    """
    is_ours = lambda node: isinstance(node, GaussNewtonState)
    lean = lambda node: node._replace(covariance=None, variances=None) if is_ours(node) else node
    return jax.tree.map(lean, state, is_leaf=is_ours)


def _init(settings: _Settings, params: Params) -> GaussNewtonState:
    size = sum(jnp.size(leaf) for leaf in jax.tree.leaves(params))
    if size > MAX_WEIGHTS:
        raise ValueError(
            f"gauss_newton takes at most {MAX_WEIGHTS:,} weights, got {size:,}; "
            "use a smaller network, or optimal_rate"
        )
    zero = jnp.zeros((), scalar_dtype(params))
    prior = _per_weight(settings.prior, params)
    return GaussNewtonState(
        covariance=_with_diagonal(zero, prior),
        variances=prior,
        noise=jnp.full(NOISE_LEVELS, settings.noise, zero.dtype),
        samples=jnp.ones(NOISE_LEVELS, zero.dtype),
        frozen=jnp.zeros(size, bool),
        forgetting=zero + 1,
        forgetting_state=settings.forgetting.init(zero),
    )


def _update(
    settings: _Settings,
    updates: Params,
    state: GaussNewtonState,
    params: Params | None = None,
    *,
    residual_fn: ResidualFn | None = None,
    **_: Any,
) -> tuple[Params, GaussNewtonState]:
    residual_fn = require("gauss_newton", params, residual_fn)
    dtype = state.covariance.dtype
    weights, unravel = ravel_pytree(params)
    error, pull_back = jax.vjp(lambda w: ravel_pytree(residual_fn(unravel(w)))[0].astype(dtype), weights)
    level = _noise_level_of_each_entry(jax.eval_shape(residual_fn, params))
    frozen = jnp.where(pull_back(error)[0] != 0, ravel_pytree(updates)[0] == 0, state.frozen)

    def absorb(carry: tuple[_Belief, Vector], entry: tuple[Array, ...]) -> tuple[tuple[_Belief, Vector], Any]:
        (belief, step), (index, e, r) = carry, entry
        h = -pull_back((jnp.arange(error.size) == index).astype(dtype))[0].astype(dtype)
        # A missing output has neither an error nor a gradient, and says nothing about its noise.
        observed = (e != 0) | (h != 0).any()
        h = jnp.where(frozen, 0, h)
        belief, correction, surprise = _measure(belief, h, e - h @ step, r, settings.outlier)
        return (belief, step + correction), (surprise, observed)

    start = (_Belief(state.covariance, state.variances), jnp.zeros(weights.size, dtype))
    entries = (jnp.arange(error.size), error, state.noise[level])
    (belief, step), (surprise, observed) = jax.lax.scan(absorb, start, entries, unroll=error.size <= 4)

    noise, samples = _estimate_noise(state, settings.noise_memory, level, surprise, observed)
    forgetting_state, forgetting = settings.forgetting.step(state.forgetting_state, lambda: error @ error)
    forgetting = jnp.clip(forgetting, 1 / CEILING, 1)
    drift = None
    if not is_constant(settings.drift, 0):
        drift = noise[: level.max() + 1].mean() * _per_weight(settings.drift, params)
    belief = _let_time_pass(belief, forgetting, drift, _per_weight(settings.prior, params))
    new_state = GaussNewtonState(*belief, noise, samples, frozen, forgetting, forgetting_state)
    return unravel(jnp.where(frozen, 0, step).astype(weights.dtype)), new_state


def _measure(
    belief: _Belief, h: Vector, error: Scalar, noise: Scalar, outlier: Setting | None
) -> tuple[_Belief, Vector, Scalar]:
    """Takes in one entry of the residual: the new P, the step, and e² as a multiple of its expected size."""
    covariance, variances = belief
    gain = covariance @ h
    # No sample may claim more precision than P can hold.
    variance = h @ gain + noise + _rounding(covariance) * jnp.sum(h**2 * variances)
    surprise = error**2 / variance
    if outlier is not None:
        variance *= jnp.maximum(1, surprise / jnp.asarray(outlier, h.dtype) ** 2)
    # Two equal factors keep P symmetric to the last bit.
    root = gain * jax.lax.rsqrt(variance)
    return (
        _Belief(covariance - jnp.outer(root, root), variances - root**2),
        gain * (error / variance),
        surprise,
    )


def _let_time_pass(belief: _Belief, forgetting: Scalar, drift: Vector | None, prior: Vector) -> _Belief:
    """P / λ + r̄ Q, with each variance held under its bound."""
    covariance, variances = belief
    headroom = CEILING * prior / jnp.maximum(variances, jnp.sqrt(jnp.finfo(prior.dtype).tiny))
    growth = jnp.clip(headroom, 1, 1 / forgetting)
    variances *= growth
    if drift is not None:
        variances += jnp.clip(prior - variances, 0, drift)
    # Shrinking the correlations by more than rounding can inflate them keeps P positive definite for ever.
    stretch = jnp.sqrt(growth * (1 - _rounding(covariance)))
    return _Belief(_with_diagonal(covariance * jnp.outer(stretch, stretch), variances), variances)


def _estimate_noise(
    state: GaussNewtonState,
    memory: Setting | None,
    level: Int[np.ndarray, " entries"],
    surprise: Float[Array, " entries"],
    observed: Bool[Array, " entries"],
) -> tuple[Float[Array, " levels"], Float[Array, " levels"]]:
    """Scales each r by the running mean of e² / s, which is 1 when r is right."""
    if memory is None:
        return state.noise, state.samples
    dtype = state.noise.dtype
    belongs = (np.arange(NOISE_LEVELS)[:, None] == level[None, :]) & observed[None, :]
    count = belongs.sum(axis=1).astype(dtype)
    excess = jnp.where(belongs, jnp.minimum(surprise, LARGEST_SURPRISE)[None, :] - 1, 0).sum(axis=1)
    samples = jnp.minimum(state.samples + (count > 0).astype(dtype), jnp.asarray(memory, dtype))
    noise = state.noise * (1 + excess / (jnp.maximum(count, 1) * samples))
    return jnp.maximum(noise, jnp.finfo(dtype).eps ** 2), samples


def _noise_level_of_each_entry(residual: PyTree) -> Int[np.ndarray, " entries"]:
    """Outputs lie along the last axis of each leaf; the other axes are samples."""
    levels, outputs = [], 0
    for leaf in jax.tree.leaves(residual):
        width = leaf.shape[-1] if leaf.ndim else 1
        levels.append(outputs + np.arange(leaf.size) % width)
        outputs += width
    return np.concatenate(levels) * (outputs <= NOISE_LEVELS)


def _per_weight(values: PyTree, params: Params) -> Vector:
    spread = lambda value, leaf: jnp.broadcast_to(jnp.asarray(value, scalar_dtype(params)), jnp.shape(leaf))
    return ravel_pytree(jax.tree.map(spread, jax.tree.broadcast(values, params), params))[0]


def _rounding(covariance: Matrix) -> float:
    """A bound on what one update's rounding does to the eigenvalues of P's correlation matrix."""
    return float((2 + 2 * len(covariance) ** 0.5) * jnp.finfo(covariance.dtype).eps)


def _with_diagonal(matrix: Matrix | Scalar, diagonal: Vector) -> Matrix:
    return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal[:, None], matrix)
