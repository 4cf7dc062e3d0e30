"""How sure a learner with a gain matrix is of its parameters."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jorsl.rules.contract import Params, safe_root
from jorsl.rules.gain import has_gain_matrix


def standard_errors(state: PyTree, params: Params | None = None) -> Params:
    """Returns the standard error of each parameter, shaped like the parameters: the root of its variance in P.

    An estimate ± 1.96 of them is a 95 % interval, provided that the model can describe the plant, and that the
    estimate has found the right one of its solutions. One near the root of `prior` means that the data has said
    little. Noise on the regressors biases a `learner`, and its standard errors do not show that.

    Args:
        state: A state of `state_space`, or of a learner whose rule is `gauss_newton`, or a batch of such from `vmap`.
        params: The parameters, if `state` is only the optimiser's state from your own optax loop.

    >>> import jorsl
    >>> x, noise = jax.random.normal(jax.random.key(0), (2, 400, 1))
    >>> online = jorsl.learner(jorsl.Network(lambda *_: jnp.zeros(()), jnp.multiply), jorsl.gauss_newton())
    >>> state, _ = jorsl.run(online, online.init(jax.random.key(1), x[0], x[0]), x, 2 * x + noise)
    >>> print(f"{state.params:.1f} ± {standard_errors(state):.2f}")
    2.0 ± 0.05
    """
    with_gain = _nodes(state, has_gain_matrix)
    if len(with_gain) != 1:
        raise ValueError(
            f"this {type(state).__name__} has {len(with_gain)} gain matrices, and standard_errors needs one; "
            "use state_space, or one learner whose rule is gauss_newton"
        )
    variances = with_gain[0].variances
    leaves, structure = jax.tree.flatten(_params_of(state) if params is None else params)
    batch_axes = variances.ndim - 1
    size_in_one_run = lambda leaf: math.prod(jnp.shape(leaf)[batch_axes:])
    sizes = [size_in_one_run(leaf) for leaf in leaves]
    # In the gain matrix of `state_space`, the hidden state comes before the parameters.
    hidden_state = getattr(with_gain[0], "x", None)
    hidden = sum(size_in_one_run(leaf) for leaf in jax.tree.leaves(hidden_state))
    if hidden + sum(sizes) != variances.shape[-1]:
        raise ValueError(
            f"there are {sum(sizes)} parameters but the gain matrix is for {variances.shape[-1] - hidden}; "
            "pass as params those that gauss_newton trains"
        )
    _, *parts = jax.lax.split(safe_root(jnp.asarray(variances)), [hidden, *sizes], axis=batch_axes)
    shaped = [part.reshape(jnp.shape(leaf)) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _params_of(state: PyTree) -> Params:
    """Returns the `params` of the one learner in `state`, which may be inside an identifier's."""
    learners = _nodes(state, lambda node: "params" in getattr(node, "_fields", ()))
    if len(learners) != 1:
        raise ValueError(
            f"this {type(state).__name__} has {len(learners)} sets of parameters, and one is needed; "
            "for an optimiser's state call standard_errors(opt_state, params), and for an ensemble take one member"
        )
    return learners[0].params


def _nodes(tree: PyTree, is_wanted: Callable[[object], bool]) -> list[PyTree]:
    """Returns the outermost parts of `tree` that are wanted."""
    return [node for node in jax.tree.leaves(tree, is_wanted) if is_wanted(node)]
