"""A preset's new networks, as a function of the one vector of whitened weights in which they are fitted.

Each output has a network of its own, with a linear bypass B beside its tanh layers. With two such layers,

    ŷ = unit (B z + W₃ tanh(W₂ tanh(W₁ z + b₁) + b₂) + b₃),    z = M (x − x̄)
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jorsl.fitting.refine.sensitivity import (
    ByRegressors,
    ByWeights,
    FreeRun,
    PredictorParts,
    RegressorRows,
    block_program,
    padded,
)
from jorsl.fitting.solver import Vector
from jorsl.fitting.whitening import Whitening
from jorsl.identifiers.lags import Regressors
from jorsl.identifiers.recipes import Member
from jorsl.networks import Layer, Weights, mlp

Stack = Float[np.ndarray, "*members weights"]
"""One vector of weights, or several, which predict as the mean of their predictions."""


class Whitened:
    """A `member`'s networks under a `whitening`. A vector of weights holds each output's network in turn."""

    def __init__(self, member: Member, whitening: Whitening, regressors: Regressors) -> None:
        self.member = member
        self.whitening = whitening
        self.regressors = regressors
        self.zeros = _zero_network(regressors.size, member.widths)
        """One output's network, with every weight 0."""
        parts = PredictorParts(self._padded_params, _shared_block_program(), self._differentiate)
        self.free_run = FreeRun(parts, regressors)

    def predictor(self, weights: Stack) -> Partial:
        """Returns the function from one vector of regressors x to ŷ, as a pytree whose leaves are the weights."""
        return Partial(_mean_prediction, self._params(weights))

    def unwhitened(self, weights: Float[np.ndarray, "*batch outputs network_weights"]) -> Weights:
        """Returns the weights as the member holds them, which act on x itself. The map is linear."""
        centre, matrix, unit = self.whitening
        network = self._as_network(weights)
        layers = list(network.layers)
        first_weight = layers[0].weight @ matrix
        layers[0] = Layer(first_weight, layers[0].bias - first_weight @ centre)

        last_weight, last_bias = layers[-1]
        bypass = None
        if network.bypass is not None:
            last_bias = last_bias - network.bypass @ matrix @ centre
            bypass = unit[:, None, None] * network.bypass @ matrix
        layers[-1] = Layer(unit[:, None, None] * last_weight, unit[:, None] * last_bias)
        return Weights(tuple(layers), bypass)

    def _as_network(self, weights: Float[np.ndarray, "*batch network_weights"]) -> Any:
        """Returns `Weights` whose leaves are views of these, so that writing to one writes to `weights`."""
        leaves, structure = jax.tree.flatten(self.zeros)
        views = []
        first = 0
        for leaf in leaves:
            views.append(weights[..., first : first + leaf.size].reshape(*weights.shape[:-1], *leaf.shape))
            first += leaf.size
        return jax.tree.unflatten(structure, views)

    def _params(self, weights: Stack) -> Weights:
        """Returns the unwhitened weights, with the members and the outputs as their first axes."""
        members = len(np.atleast_2d(weights))
        return self.unwhitened(weights.reshape(members, self.regressors.outputs, -1))

    def _padded_params(self, weights: Stack) -> Weights:
        """Returns the parameters for padded regressors, to which they give no weight."""
        params: Any = self._params(weights)
        first, *others = params.layers
        first = first._replace(weight=padded(first.weight))
        return Weights((first, *others), jax.tree.map(padded, params.bypass))

    def _differentiate(self, weights: Vector, x: RegressorRows, by_weights: ByWeights) -> ByRegressors:
        """Returns ∂ŷ/∂x, and writes ∂ŷ/∂θ into `by_weights`. An output depends on its own network's weights alone."""
        z = self.whitening.whitened(x)
        size = len(weights) // self.regressors.outputs
        by_regressors = []
        for output, unit in enumerate(self.whitening.unit):
            columns = slice(output * size, (output + 1) * size)
            network = self._as_network(weights[columns])
            slopes = self._as_network(by_weights[:, output, columns])
            by_regressors.append(_back_propagate(network, unit, z, slopes) @ self.whitening.matrix)
        return np.stack(by_regressors, axis=1)


def _zero_network(regressors: int, widths: tuple[int, ...]) -> Weights:
    """Returns zero weights for one output. With no hidden layer, the last layer is linear and needs no bypass."""
    zeros: Any = np.zeros
    sizes = itertools.pairwise((regressors, *widths, 1))
    layers = tuple(Layer(zeros((units, sources)), zeros(units)) for sources, units in sizes)
    return Weights(layers, zeros((1, regressors)) if widths else None)


def _back_propagate(network: Any, unit: float, z: RegressorRows, slopes: Any) -> RegressorRows:
    """Returns ∂ŷ/∂z of one output's network, and writes each row's ∂ŷ/∂θ into the leaves of `slopes`."""
    layer_inputs = [z]
    for layer in network.layers[:-1]:
        layer_inputs.append(np.tanh(layer_inputs[-1] @ layer.weight.T + layer.bias))

    delta = np.full((len(z), 1), unit)
    for n in reversed(range(len(network.layers))):
        np.einsum("ru,rs->rus", delta, layer_inputs[n], out=slopes.layers[n].weight)
        slopes.layers[n].bias[:] = delta
        delta = delta.dot(network.layers[n].weight)
        if n > 0:
            delta *= 1 - layer_inputs[n] ** 2
    if network.bypass is not None:
        slopes.bypass[:, 0] = unit * z
        delta += unit * network.bypass
    return delta


def _mean_prediction(params: Weights, x: Float[Array, " regressors"]) -> Float[Array, " outputs"]:
    """Averages the members' predictions. The first axes of `params` are the members and the outputs."""

    def predict(network: Weights) -> Float[Array, ""]:
        # `apply` reads the layers from the weights, so the widths need not be stated.
        return mlp((), output="linear").apply(network, x)[0]

    return jax.vmap(jax.vmap(predict))(params).mean(axis=0)


@functools.cache
def _shared_block_program() -> Callable[..., Any]:
    """Returns the one program of all presets' networks, so that each padded shape is compiled once in a process."""
    return block_program(_mean_prediction)
