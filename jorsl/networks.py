"""What is fitted: the feed-forward network of section 2."""

import itertools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

Width = int | Int[ArrayLike, ""]

INITIAL_RANGE = 0.3
"""Weights start uniform in ±this. The paper gives none; this puts its best fixed rates where it found them."""


class Network(NamedTuple):
    """A model as two pure functions: `init(key, x, y) -> params` and `apply(params, x) -> ŷ`.

    `x` and `y` are single rows; `init` reads only their shapes and dtype.
    """

    init: Callable[[PRNGKeyArray, Array, Array], PyTree]
    apply: Callable[[PyTree, Array], Array]


class Layer(NamedTuple):
    weight: Float[Array, "units inputs"]
    bias: Float[Array, " units"]


class Weights(NamedTuple):
    """The parameters of `mlp`. With one hidden layer, `layers` holds the paper's W and Vᵀ."""

    layers: tuple[Layer, ...]
    bypass: Float[Array, "outputs inputs"] | None


def mlp(
    hidden: Width | tuple[Width, ...],
    *,
    shape_factor: float | Float[Array, ""] = 1.0,
    output: Literal["tanh", "linear"] = "tanh",
    bypass: bool = False,
    capacity: int | tuple[int, ...] | None = None,
) -> Network:
    """The network ŷ = F[Vᵀ S(W x)] of section 2, at any depth, with s(·) = tanh(· / u₀).

    Args:
        hidden: The width of the hidden layer, or a tuple of widths. `()` leaves only the output layer.
        shape_factor: u₀.
        output: F, either s as in the paper, or `"linear"` for signals beyond ±1.
        bypass: Adds a linear path from x to ŷ, which starts at zero.
        capacity: The width to allocate, for all layers or for each. `hidden` may then be traced, so that
            sizes share one `vmap`. Spare units start at zero and stay there, but cost as much as the rest.

    >>> network = mlp(10)
    >>> params = network.init(jax.random.key(0), jnp.zeros(4), jnp.zeros(2))
    >>> network.apply(params, jnp.ones(4)).shape
    (2,)
    """
    if output not in ("tanh", "linear"):
        raise ValueError(f"output must be 'tanh' or 'linear', got {output!r}")
    if isinstance(shape_factor, int | float) and not shape_factor > 0:
        raise ValueError(f"shape_factor must be positive, got {shape_factor}")
    widths = tuple(hidden) if isinstance(hidden, tuple | list) else (hidden,)
    # The usual u₀ = 1 is left out of the arithmetic.
    gain = None if isinstance(shape_factor, int | float) and shape_factor == 1 else 1 / shape_factor
    return Network(
        Partial(_init, widths, _capacities(widths, capacity), bypass), Partial(_apply, gain, output)
    )


def _capacities(widths: tuple[Any, ...], capacity: int | tuple[int, ...] | None) -> tuple[int, ...]:
    if capacity is None:
        if any(isinstance(width, jax.core.Tracer) for width in widths):
            raise ValueError("hidden is traced, so the shapes are unknown; pass capacity=<the largest width>")
        capacity = widths
    sizes = tuple(capacity) if isinstance(capacity, tuple | list) else (capacity,) * len(widths)
    if len(sizes) != len(widths):
        raise ValueError(f"capacity has {len(sizes)} layers but hidden has {len(widths)}")
    for width, size in zip(widths, sizes, strict=True):
        if isinstance(width, jax.core.Tracer):
            continue
        if not np.issubdtype(np.asarray(width).dtype, np.integer) or width < 1:
            raise ValueError(f"hidden widths must be whole numbers from 1, got {width!r}")
        if width > size:
            raise ValueError(f"hidden width {width} is above the capacity of {size}; raise capacity")
    return tuple(int(size) for size in sizes)


def _init(
    widths: tuple[Width, ...],
    capacities: tuple[int, ...],
    bypass: bool,
    key: PRNGKeyArray,
    x: Float[Array, " inputs"],
    y: Float[Array, " outputs"],
) -> Weights:
    inputs, outputs, dtype = jnp.shape(x)[-1], jnp.shape(y)[-1], jnp.result_type(x, y, float)
    used, sizes = (inputs, *widths, outputs), (inputs, *capacities, outputs)
    # Column 0 is the bias, as in the paper.
    places = [jnp.indices((units, sources + 1), jnp.int32) for sources, units in itertools.pairwise(sizes)]
    layers = []
    for depth, drawn in enumerate(_uniform_by_place(key, places)):
        unit, source = places[depth]
        weights = jnp.where((unit < used[depth + 1]) & (source <= used[depth]), drawn.astype(dtype), 0)
        layers.append(Layer(weights[:, 1:], weights[:, 0]))
    return Weights(tuple(layers), jnp.zeros((outputs, inputs), dtype) if bypass else None)


@jax.jit
def _uniform_by_place(
    key: PRNGKeyArray, places: list[Int[ArrayLike, "2 units sources"]]
) -> list[Float[Array, "units sources"]]:
    """Each weight has its own key, so its value depends on neither the padding nor the precision."""

    def draw(place: Int[Array, "3"]) -> Array:
        own_key, _ = jax.lax.scan(lambda key, index: (jax.random.fold_in(key, index), None), key, place)
        # One rounding, so that the weights do not depend on how the compiler fuses this.
        return (jax.random.uniform(own_key, (), jnp.float32) - 0.5) * (2 * INITIAL_RANGE)

    # One flat draw for all layers: a generator for each layer, over two short axes, takes seconds to compile.
    sizes = [math.prod(jnp.shape(grid)[1:]) for grid in places]
    depth = jnp.concatenate([jnp.full(size, depth, jnp.int32) for depth, size in enumerate(sizes)])
    drawn = jax.vmap(draw, 1)(
        jnp.vstack([depth, jnp.hstack([jnp.reshape(grid, (2, -1)) for grid in places])])
    )
    parts = jax.lax.split(drawn, sizes)
    return [part.reshape(jnp.shape(grid)[1:]) for part, grid in zip(parts, places, strict=True)]


def _apply(
    gain: float | None, output: str, params: Weights, x: Float[Array, "*batch inputs"]
) -> Float[Array, "*batch outputs"]:
    def s(net: Array) -> Array:
        return jnp.tanh(net if gain is None else jnp.asarray(gain, net.dtype) * net)

    def affine(layer: Layer, signal: Array) -> Array:
        net = jnp.inner(signal, layer.weight)
        return net + jnp.broadcast_to(layer.bias, net.shape)

    signal = x
    for layer in params.layers[:-1]:
        signal = s(affine(layer, signal))
    net = affine(params.layers[-1], signal)
    y_hat = s(net) if output == "tanh" else net
    return y_hat if params.bypass is None else y_hat + jnp.inner(x, params.bypass)
