"""What the learners that take a plant's own rows share: the checks on a row, and the error that they report."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


def as_row(name: str, row: ArrayLike, channels: int | None = None) -> Float[Array, " channels"]:
    """Returns `row` as a vector, and refuses any other shape, or a length other than `channels` if that is given."""
    if row is None:
        raise ValueError(f"{name} is None; where there are no inputs, give each row as jnp.zeros(0)")
    row = jnp.asarray(row)
    if row.ndim == 0:
        raise ValueError(
            f"{name} must be one row, got a scalar; keep records as (time, channels): {name}[:, None]"
        )
    if row.ndim > 1:
        raise ValueError(
            f"{name} must be one row, got shape {row.shape}; pass {name}[0] to init, "
            "use jorsl.run for many rows, and jax.vmap for many plants"
        )
    if channels is not None:
        check_channels(name, len(row), channels)
    return row


def check_channels(name: str, given: int, expected: int) -> None:
    """Refuses a signal whose number of channels is not that of the state."""
    if given != expected:
        raise ValueError(
            f"{name} has {given} channels but the state was made for {expected}; "
            "give the same channels as to init, with the inputs first"
        )


def prediction_error(
    y: Float[Array, " outputs"], prediction: Float[Array, " outputs"]
) -> Float[Array, " outputs"]:
    """Returns y − ŷ. No derivative passes where that is NaN, so `jnp.nanmean(error**2)` can be differentiated."""
    error = y - prediction
    return jnp.where(jnp.isnan(error), jnp.nan, error)
