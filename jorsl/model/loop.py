"""The compiled loop behind `identify` and `update`.

It runs `stream.step` over rows. They go in blocks of one size, so one program serves a single row and ten million
alike, and gives the same bits however they are divided.

Each array that goes into or out of a compiled call costs time. So the state is packed (see `packing`), a block of
rows is one vector with a short header, and the results are one matrix.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jorsl import xla
from jorsl.display.progress import progress_bar
from jorsl.identifiers import stream
from jorsl.identifiers.detector.step import Alarm
from jorsl.identifiers.stream import LagLayout, RowResult, StreamState
from jorsl.limits import MAX_STATE_BYTES, check_limit
from jorsl.model import packing
from jorsl.model.packing import Packed
from jorsl.online.learner import Learner
from jorsl.precision import float64_call

_MAX_SMALL_STATE = 250_000
"""In a state of this many numbers or more, arithmetic outweighs dispatch, and XLA's threads beat a single kernel."""
_SHORT_BLOCK = 128
"""The rows in a block for a small state. A call passes a whole block, so a short one keeps a single row quick."""
_LONG_BLOCK = 1024
"""The rows in a block for a large state. A call copies the state, and a long block spreads that over more rows."""
_HEADER_SIZE = 2
"""A block begins with its number of rows, and with whether it starts a new experiment."""

Parts = Callable[[PyTree], tuple[Learner, LagLayout]]
"""Gives a learner and its lags from the settings, which are those of their numbers that the program takes as data."""


class Loop:
    """The compiled program that advances a stream's state.

    Attributes:
        template: The shapes and dtypes of the state, with random keys as the integers that they hold.
    """

    def __init__(self, parts: Parts, settings: PyTree, state: StreamState, name: Hashable | None) -> None:
        """Takes the shapes of the `settings` and the `state`, and a `name` if the program can be known by one."""
        self._parts = parts
        self._settings = settings
        self._template_with_keys = state
        self._name = name
        self.template: StreamState = jax.tree.map(_shape_without_key, state)
        size = sum(leaf.size for leaf in jax.tree.leaves(self.template))
        state_bytes = size * np.dtype(np.float64).itemsize
        check_limit("bytes of state", state_bytes, MAX_STATE_BYTES, "use a smaller learner or fewer lags")

        self._is_small = size < _MAX_SMALL_STATE
        self._block_rows = _SHORT_BLOCK if self._is_small else _LONG_BLOCK
        self._channels = self.template.last.size
        self._outputs = self.template.variance.size
        self._result_width = _result_width(self._channels, self._outputs)

    def advance(
        self, settings: Packed, packed: Packed, rows: Float[np.ndarray, "rows channels"], afresh: bool
    ) -> tuple[Packed, RowResult]:
        """Learns from scaled rows, and returns the new state and each row's result.

        If `afresh`, the rows start a new experiment, so the lags are emptied first.
        """
        if len(rows) <= self._block_rows:
            packed, results = self._advance_block(settings, packed, rows, afresh)
            return packed, _unpack_results(results, self._outputs)
        results = np.empty((len(rows), self._result_width))
        with progress_bar(len(rows), None, "learning") as show:
            for first in range(0, len(rows), self._block_rows):
                block = slice(first, first + self._block_rows)
                packed, results[block] = self._advance_block(
                    settings, packed, rows[block], afresh and first == 0
                )
                show(min(block.stop, len(rows)))
        return packed, _unpack_results(results, self._outputs)

    def prepare(self) -> bool:
        """Starts to compile on another thread, and tells whether the caller has time to fill meanwhile."""
        return not self._compilation.done()

    def with_keys(self, state: StreamState) -> StreamState:
        """Turns the integers of an unpacked state's random keys back into keys, as the learner takes them."""

        def restore(leaf: Any, like: jax.ShapeDtypeStruct) -> Any:
            return jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) else leaf

        return jax.tree.map(restore, state, self._template_with_keys)

    def _advance_block(
        self, settings: Packed, packed: Packed, rows: np.ndarray, afresh: bool
    ) -> tuple[Packed, np.ndarray]:
        with float64_call():
            packed, results = self._compiled_loop(
                _pack_block(rows, afresh, self._block_rows), settings, packed
            )
        return packed, np.asarray(results)[: len(rows)]

    @functools.cached_property
    def _compiled_loop(self) -> Callable[..., tuple[Packed, Array]]:
        """The compiled `_learn_block`. Its first use waits for the compiler."""
        return self._compilation.result()

    @functools.cached_property
    def _compilation(self) -> Future[Callable[..., Any]]:
        """The compilation of `_learn_block`, which its first use starts."""
        loop: Callable[..., Any]
        if self._is_small:
            loop = functools.partial(xla.as_one_kernel, self._learn_block)
            options = xla.WIDE_LOOP
        else:
            loop = self._learn_block
            options = xla.LARGE_LOOP
        with xla.on_this_thread():
            block = jax.ShapeDtypeStruct((_HEADER_SIZE + self._block_rows * self._channels,), float)
            arguments = block, _packed_shapes(self._settings), _packed_shapes(self.template)
            return xla.Compiler(loop, options, self._name and ("advance", self._name)).prepare(*arguments)

    def _learn_block(
        self, block: Array, settings: Packed, packed: Packed
    ) -> tuple[Packed, Float[Array, "rows width"]]:
        """Steps through the rows that a block holds. This is the function that is compiled."""
        count, afresh, rows = _unpack_block(block, self._block_rows)
        state = self.with_keys(packing.unpack(packed, self.template))
        state = state._replace(filled=jnp.where(afresh, 0, state.filled))
        step = functools.partial(stream.step, *self._parts(packing.unpack(settings, self._settings)))

        def learn_row(index: Array, carry: tuple[StreamState, Array]) -> tuple[StreamState, Array]:
            state, results = carry
            state, result = xla.without_repeats(step, state, rows[index])
            return state, jax.lax.dynamic_update_index_in_dim(results, _pack_result(result), index, 0)

        results = jnp.zeros((self._block_rows, self._result_width))
        state, results = jax.lax.fori_loop(0, count, learn_row, (state, results))
        return pack_state(state), results


def as_settings(numbers: PyTree) -> Packed:
    """Packs NumPy arrays as the settings of a `Loop`, on the device that runs it, so that no call copies them."""
    with xla.on_this_thread():
        return jax.device_put(packing.pack(numbers, np))


def _packed_shapes(template: PyTree) -> Packed:
    return tuple(jax.ShapeDtypeStruct(shape, np.float64) for shape in packing.shapes_of(template))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _shape_without_key(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key_data, leaf) if _is_key(leaf) else leaf


def pack_state(state: StreamState) -> Packed:
    """Packs a traced state, with its random keys as the integers that they hold."""
    without_keys = jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)
    return packing.pack(without_keys, jnp)


def _pack_block(rows: np.ndarray, afresh: bool, block_rows: int) -> np.ndarray:
    """Returns one vector of the header and the rows, padded with zeros to `block_rows` rows."""
    block = np.zeros(_HEADER_SIZE + block_rows * rows.shape[1])
    block[0] = len(rows)
    block[1] = afresh
    block[_HEADER_SIZE : _HEADER_SIZE + rows.size] = rows.ravel()
    return block


def _unpack_block(block: Array, block_rows: int) -> tuple[Array, Array, Float[Array, "block_rows channels"]]:
    """Returns the number of rows in use, whether they start a new experiment, and the padded rows."""
    return block[0].astype(int), block[1] > 0, block[_HEADER_SIZE:].reshape(block_rows, -1)


def _result_width(channels: int, outputs: int) -> int:
    """Counts the numbers in the `RowResult` of one row."""
    widths = RowResult(outputs, outputs, rate=1, forgetting=1, status=1, trusted=channels, alarm=Alarm(1, 1))
    return sum(jax.tree.leaves(widths))


def _pack_result(result: RowResult) -> Float[Array, " width"]:
    return jnp.hstack(jax.tree.leaves(result), dtype=float)


def _unpack_results(results: Float[np.ndarray, "rows width"], outputs: int) -> RowResult:
    """Splits rows that `_pack_result` made into their fields again."""
    prediction = results[:, :outputs]
    std = results[:, outputs : 2 * outputs]
    rate = results[:, 2 * outputs]
    forgetting = results[:, 2 * outputs + 1]
    status = results[:, 2 * outputs + 2].astype(np.int32)
    trusted = results[:, 2 * outputs + 3 : -2]
    alarm = Alarm(output=results[:, -2], age=results[:, -1])
    return RowResult(prediction, std, rate, forgetting, status, trusted, alarm)
