"""What the learners that take a plant's own rows share: their checks, their gaps and the error that they report."""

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


def first_row(u: ArrayLike, y: ArrayLike) -> tuple[Float[Array, " inputs"], Float[Array, " outputs"]]:
    """Returns the row that `init` was given, as two vectors. There may be no inputs, but there must be an output."""
    u = as_row("u", u)
    y = as_row("y", y)
    if not len(y):
        raise ValueError("y has no channels; give at least one output")
    return u, y


def check_state(state: object, kind: type, vector_field: str) -> None:
    """Refuses all but a single state of that `kind`. In a batch of them, `vector_field` has more than one axis."""
    if not isinstance(state, kind):
        raise TypeError(f"state must come from this learner's init or step, got {type(state).__name__}")
    batch_shape = getattr(state, vector_field).shape[:-1]
    if batch_shape:
        raise ValueError(f"this is a batch of states, of shape {batch_shape}; map over it with jax.vmap")


def check_channels(name: str, given: int, expected: int) -> None:
    """Refuses a signal whose number of channels is not that of the state."""
    if given != expected:
        raise ValueError(
            f"{name} has {given} channels but the state was made for {expected}; "
            "give the same channels as to init, with the inputs first"
        )


def held(u: Float[Array, " inputs"], last_input: Float[Array, " inputs"]) -> Float[Array, " inputs"]:
    """Returns `u` with each missing input at its last value."""
    return jnp.where(jnp.isfinite(u), u, last_input)


def prediction_error(
    y: Float[Array, " outputs"], prediction: Float[Array, " outputs"]
) -> Float[Array, " outputs"]:
    """Returns y − ŷ. No derivative passes where that is NaN, so `jnp.nanmean(error**2)` can be differentiated."""
    error = y - prediction
    return jnp.where(jnp.isnan(error), jnp.nan, error)
