"""A whole record as rows of regressors, for learners that take those."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jorsl.identifiers.lags import Lags, as_lags, regressors_of


def regressors(
    u: Float[ArrayLike, "*records time inputs"] | None,
    y: Float[ArrayLike, "*records time outputs"],
    lags: int | Lags,
) -> tuple[Float[Array, "*records rows regressors"], Float[Array, "*records rows outputs"]]:
    """Returns the regressors x of each row that has all its lags, and that row's y, as `run` and `sweep` take them.

    An x lists each input and then each output, and the lags of each from the newest to the oldest:

        x[t] = u₁[t−nk] … u₁[t−nk−nb+1], u₂[t−nk] …, y₁[t−1] … y₁[t−na], y₂[t−1] …

    That is what a `Learner` sees inside `identifier` and `identify`. With `lags=1` it is the paper's x.

    Args:
        u: The inputs, or None for a time series. A vector is one channel, and leading axes count records.
        y: The outputs, likewise.
        lags: `Lags(na, nb, nk)`, or n for `Lags(n, n, 1)`.

    >>> x, y = regressors(jnp.array([1, 2, 3, 4]), jnp.array([10, 20, 30, 40]), lags=2)
    >>> print(x, y, sep="\\n")
    [[ 2.  1. 20. 10.]
     [ 3.  2. 30. 20.]]
    [[30.]
     [40.]]
    """
    y = _with_channel_axis("y", y)
    u = y[..., :0] if u is None else _with_channel_axis("u", u)
    if u.shape[:-1] != y.shape[:-1]:
        raise ValueError(f"u has shape {u.shape} but y has shape {y.shape}; give one row of each per sample")
    layout = regressors_of(as_lags(lags), u.shape[-1], y.shape[-1])
    length = y.shape[-2]
    if length <= layout.depth:
        raise ValueError(
            f"the record has {length} rows but these lags need at least {layout.depth + 1}; "
            "u and y must be (time, channels)"
        )
    rows = jnp.concatenate([u, y], axis=-1, dtype=jnp.promote_types(u.dtype, y.dtype))
    times = jnp.arange(layout.depth, length)[:, None] - jnp.array([layout.lag])
    return rows[..., times, jnp.array([layout.channel])], rows[..., layout.depth :, layout.inputs :]


def _with_channel_axis(name: str, signal: ArrayLike) -> Float[Array, "*records time channels"]:
    signal = jnp.asarray(signal)
    if signal.ndim == 0:
        raise ValueError(f"{name} must be (time, channels), got a scalar")
    if not jnp.issubdtype(signal.dtype, jnp.floating):
        signal = signal.astype(float)
    return signal[:, None] if signal.ndim == 1 else signal
