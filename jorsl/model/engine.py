"""The compiled loop behind `identify` and `update`.

It runs `stream.step` over rows. They go in blocks of one size, so one program serves a single row and ten million
alike, and gives the same bits however they are divided.

Each array that goes into or out of a compiled call costs time. So the state is packed (see `packing`), a block of
rows is one vector with a short header, and the results are one matrix.
"""

import functools
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jorsl import xla
from jorsl.display.progress import progress_bar
from jorsl.identifiers import stream
from jorsl.identifiers.lags import Regressors
from jorsl.identifiers.recipes import Recipe, build
from jorsl.identifiers.stream import RowResult, StreamState
from jorsl.limits import MAX_STATE_BYTES, check_limit
from jorsl.model import packing
from jorsl.model.packing import Packed
from jorsl.online.learner import Learner
from jorsl.online.settings import Structure, split
from jorsl.precision import float64, float64_call

_MAX_SMALL_STATE = 150_000
"""In a state of this many numbers or more, arithmetic outweighs dispatch, and XLA's threads beat a single kernel."""
_SHORT_BLOCK = 128
"""The rows in a block for a small state. A call passes a whole block, so a short one keeps a single row quick."""
_LONG_BLOCK = 1024
"""The rows in a block for a large state. A call copies the state, and a long block spreads that over more rows."""
_HEADER_SIZE = 2
"""A block begins with its number of rows, and with whether it starts a new experiment."""
_CACHED_ENGINES = 16
"""The engines that are kept for reuse. Each holds a compiled program, so their number has to be bounded."""


class Engine:
    """A learner bound to its regressors, with the compiled programs that start and advance its state.

    Get one from `engine_for`, which reuses those that are already compiled.

    Attributes:
        learner: What predicts and learns from each row's regressors.
        regressors: Which past values those are.
        screened: Whether the state has a fault screen.
        template: The shapes and dtypes of the state, with random keys as the integers that they hold.
    """

    def __init__(
        self, learner: Learner, regressors: Regressors, screened: bool, recipe: Recipe | None = None
    ) -> None:
        self.learner = learner
        self.regressors = regressors
        self.screened = screened
        self._recipe = recipe

        # Under jit this is traced once, for both the shapes and the values.
        fresh_state = jax.jit(self._fresh_state)
        with float64():
            self._template_with_keys = xla.remembered(
                self._cache_name("shapes"), lambda: jax.eval_shape(fresh_state, np.int64(0))
            )
            self.template: StreamState = jax.tree.map(_shape_without_key, self._template_with_keys)
        size = sum(leaf.size for leaf in jax.tree.leaves(self.template))
        state_bytes = size * np.dtype(np.float64).itemsize
        check_limit("bytes of state", state_bytes, MAX_STATE_BYTES, "use a smaller learner or fewer lags")

        self._is_small = size < _MAX_SMALL_STATE
        self._block_rows = _SHORT_BLOCK if self._is_small else _LONG_BLOCK
        self._result_width = _result_width(regressors)
        self._start = xla.jit(
            lambda seed: _pack_state(fresh_state(seed)), xla.QUICK_TO_COMPILE, name=self._cache_name("start")
        )

    def start(self, seed: int) -> Packed:
        """Returns the packed state before the first row, with its weights drawn from `seed`."""
        with float64():
            return tuple(map(np.asarray, self._start(np.int64(seed))))

    def advance(
        self, packed: Packed, rows: Float[np.ndarray, "rows channels"], afresh: bool
    ) -> tuple[Packed, RowResult]:
        """Learns from scaled rows, and returns the new state and each row's result.

        If `afresh`, the rows start a new experiment, so the lags are emptied first.
        """
        if len(rows) <= self._block_rows:
            packed, results = self._advance_block(packed, rows, afresh)
            return packed, _unpack_results(results, self.regressors.outputs)
        results = np.empty((len(rows), self._result_width))
        with progress_bar(len(rows), None, "learning") as show:
            for first in range(0, len(rows), self._block_rows):
                block = slice(first, first + self._block_rows)
                packed, results[block] = self._advance_block(packed, rows[block], afresh and first == 0)
                show(min(block.stop, len(rows)))
        return packed, _unpack_results(results, self.regressors.outputs)

    def prepare(self) -> None:
        """Starts to compile the loop on another thread, so that the caller can go on meanwhile."""
        self._compilation  # noqa: B018

    def pack(self, state: StreamState) -> Packed:
        """Packs a state into read-only NumPy arrays. It is the inverse of `unpack`."""
        packed = packing.pack(state, np)
        for array in packed:
            array.flags.writeable = False
        return packed

    def unpack(self, packed: Packed) -> StreamState:
        """Returns the state as NumPy arrays like those of `template`."""
        return packing.unpack(tuple(map(np.asarray, packed)), self.template)

    def with_keys(self, state: StreamState) -> StreamState:
        """Turns the integers of an unpacked state's random keys back into keys, as the learner takes them."""

        def restore(leaf: Any, like: jax.ShapeDtypeStruct) -> Any:
            return jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) else leaf

        return jax.tree.map(restore, state, self._template_with_keys)

    def _cache_name(self, part: str) -> Hashable | None:
        """Names a part of the engine for the command's cache. A custom learner has no recipe to be named by."""
        if self._recipe is None:
            return None
        return part, self._recipe, self.regressors, self.screened

    def _advance_block(self, packed: Packed, rows: np.ndarray, afresh: bool) -> tuple[Packed, np.ndarray]:
        with float64_call():
            packed, results = self._compiled_loop(_pack_block(rows, afresh, self._block_rows), *packed)
        return packed, np.asarray(results)[: len(rows)]

    @functools.cached_property
    def _compiled_loop(self) -> Callable[..., tuple[Packed, Array]]:
        """The compiled `_learn_block`. Its first use waits for the compiler."""
        return self._compilation.result()

    @functools.cached_property
    def _compilation(self) -> Future[Callable[..., Any]]:
        """The compilation of `_learn_block`, which its first use starts."""
        channels = self.regressors.inputs + self.regressors.outputs
        block_shape = (_HEADER_SIZE + self._block_rows * channels,)
        shapes = [block_shape, *packing.shapes_of(self.template)]
        loop: Callable[..., Any]
        if self._is_small:
            loop = functools.partial(xla.as_one_kernel, self._learn_block)
            options = xla.WIDE_LOOP
        else:
            loop = self._learn_block
            options = xla.LARGE_LOOP
        with float64(), jax.default_device(xla.calling_thread_device()):
            arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
            return xla.compiling(loop, options, arguments, self._cache_name("advance"))

    def _fresh_state(self, seed: int) -> StreamState:
        state = stream.start(self.learner, self.regressors, jax.random.key(seed), self.screened)
        return jax.tree.map(_widen_floats, state)

    def _learn_block(self, block: Array, *packed: Array) -> tuple[Packed, Float[Array, "rows width"]]:
        """Steps through the rows that a block holds. This is the function that is compiled."""
        count, afresh, rows = _unpack_block(block, self._block_rows)
        state = self.with_keys(packing.unpack(packed, self.template))
        state = state._replace(filled=jnp.where(afresh, 0, state.filled))
        step = functools.partial(stream.step, self.learner, self.regressors)

        def learn_row(index: Array, carry: tuple[StreamState, Array]) -> tuple[StreamState, Array]:
            state, results = carry
            state, result = xla.without_repeats(step, state, rows[index])
            return state, jax.lax.dynamic_update_index_in_dim(results, _pack_result(result), index, 0)

        results = jnp.zeros((self._block_rows, self._result_width))
        state, results = jax.lax.fori_loop(0, count, learn_row, (state, results))
        return _pack_state(state), results


def engine_for(source: Learner | Recipe, regressors: Regressors, screened: bool = True) -> Engine:
    """Returns the engine for a recipe or a custom learner. Equal arguments give the same one, compiled once."""
    key = source if isinstance(source, Recipe) else _HashableLearner.of(source)
    return _engine(key, regressors, screened)


class _HashableLearner(NamedTuple):
    """A copy of a learner that can be compared and hashed, and that no change to the caller's arrays reaches."""

    structure: Structure
    arrays: tuple[tuple[np.dtype, tuple[int, ...], bytes], ...]
    """The dtype, shape and bytes of each of its numeric settings."""

    @staticmethod
    def of(learner: Learner) -> "_HashableLearner":
        structure, numbers = split(learner)
        arrays = tuple((array.dtype, array.shape, array.tobytes()) for array in map(np.asarray, numbers))
        return _HashableLearner(structure, arrays)

    def learner(self) -> Learner:
        """Rebuilds the learner, with read-only NumPy arrays for its numeric settings."""
        numbers: list[Any] = [np.frombuffer(data, dtype).reshape(shape) for dtype, shape, data in self.arrays]
        return self.structure.fill(numbers)


@functools.lru_cache(maxsize=_CACHED_ENGINES)
def _engine(source: _HashableLearner | Recipe, regressors: Regressors, screened: bool) -> Engine:
    xla.make_room()
    if isinstance(source, Recipe):
        # The round trip gives a recipe's settings the same form as a custom learner's.
        learner = _HashableLearner.of(build(source, regressors)).learner()
        return Engine(learner, regressors, screened, source)
    return Engine(source.learner(), regressors, screened)


def _widen_floats(leaf: Any) -> Array:
    """Makes a leaf an array, in float64 if it is of any floating type."""
    array = jnp.asarray(leaf)
    return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _shape_without_key(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    return jax.eval_shape(jax.random.key_data, leaf) if _is_key(leaf) else leaf


def _pack_state(state: StreamState) -> Packed:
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


def _result_width(regressors: Regressors) -> int:
    """Counts the numbers in the `RowResult` of one row."""
    outputs = regressors.outputs
    channels = regressors.inputs + outputs
    return sum(RowResult(prediction=outputs, std=outputs, rate=1, forgetting=1, status=1, trusted=channels))


def _pack_result(result: RowResult) -> Float[Array, " width"]:
    return jnp.hstack(result, dtype=float)


def _unpack_results(results: Float[np.ndarray, "rows width"], outputs: int) -> RowResult:
    """Splits rows that `_pack_result` made into their fields again."""
    prediction = results[:, :outputs]
    std = results[:, outputs : 2 * outputs]
    rate = results[:, 2 * outputs]
    forgetting = results[:, 2 * outputs + 1]
    status = results[:, 2 * outputs + 2].astype(np.int32)
    trusted = results[:, 2 * outputs + 3 :]
    return RowResult(prediction, std, rate, forgetting, status, trusted)
