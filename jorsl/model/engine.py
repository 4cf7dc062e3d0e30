"""The compiled loop behind `identify` and `update`.

The state and the rows each cross into it as one vector, and all comes back as one, because each array in a
call costs microseconds that a control loop lacks. Rows go in blocks of one size, so one program serves a
single row and ten million alike, and gives the same bits however they are divided.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jorsl import xla
from jorsl.display.progress import progress_bar
from jorsl.model import stream
from jorsl.model.recipes import Recipe, build
from jorsl.model.stream import RowResult, StreamState
from jorsl.online.learner import Learner
from jorsl.online.settings import Structure, split
from jorsl.records.lags import Regressors
from jorsl.records.limits import MAX_STATE_BYTES, check_limit
from jorsl.records.precision import float64

_SMALL_STATE = 150_000
"""Above this many numbers, arithmetic outweighs dispatch and XLA's threads beat a single kernel."""

Packed = Float[np.ndarray, " numbers"]


class Engine:
    """A learner bound to its regressors. Get one from `engine_for`, which keeps those that are compiled."""

    def __init__(
        self, learner: Learner, regressors: Regressors, screened: bool, recipe: Recipe | None = None
    ) -> None:
        self.learner, self.regressors, self.screened = learner, regressors, screened
        name = lambda part: recipe and (part, recipe, regressors, screened)
        # Traced once, for both the shapes and the values.
        fresh_state = jax.jit(self._fresh_state)
        with float64():
            self._typed = xla.remembered(name("shapes"), lambda: jax.eval_shape(fresh_state, np.int64(0)))
            self.template: StreamState = jax.eval_shape(_without_keys, self._typed)
        """The shapes and dtypes of the state, with random keys as their integers."""
        self._size = sum(leaf.size for leaf in jax.tree.leaves(self.template))
        self._fields = 3 * regressors.outputs + regressors.inputs + 3
        check_limit("bytes of state", 8 * self._size, MAX_STATE_BYTES, "use a smaller learner or fewer lags")
        self._start = xla.jit(lambda seed: _pack(fresh_state(seed)), xla.QUICK_TO_COMPILE, name=name("start"))
        # A call copies the state, which long blocks spread over more rows; short ones keep one row quick.
        self._block = 128 if self._size < _SMALL_STATE else 1024
        if self._size < _SMALL_STATE:
            advance, options = functools.partial(xla.as_one_kernel, self._learn_block), xla.WIDE_LOOP
        else:
            advance, options = functools.partial(self._learn_block), xla.LARGE_LOOP
        self._advance = xla.jit(advance, options, name=name("advance"))

    def start(self, seed: int) -> Packed:
        with float64():
            return np.asarray(self._start(np.int64(seed)))

    def advance(
        self, packed: Packed, rows: Float[np.ndarray, "rows channels"], afresh: bool
    ) -> tuple[Packed, RowResult]:
        """Learns from scaled rows, with the lags emptied first if `afresh`."""
        if len(rows) <= self._block:
            packed, results = self._advance_block(packed, rows, afresh)
            return packed, _unpack_results(results, self.regressors.outputs)
        results = np.empty((len(rows), self._fields))
        with progress_bar(len(rows), None, "learning") as show:
            for first in range(0, len(rows), self._block):
                part = slice(first, first + self._block)
                packed, results[part] = self._advance_block(packed, rows[part], afresh and first == 0)
                show(min(part.stop, len(rows)))
        return packed, _unpack_results(results, self.regressors.outputs)

    def _advance_block(self, packed: Packed, rows: np.ndarray, afresh: bool) -> tuple[Packed, np.ndarray]:
        with float64(), jax.default_device(xla.calling_thread_device()):
            answer = np.asarray(self._advance(packed, _pack_block(rows, afresh, self._block)))
        return answer[: self._size], answer[self._size :].reshape(self._block, -1)[: len(rows)]

    def pack(self, state: StreamState) -> Packed:
        """The inverse of `unpack`."""
        packed = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(state)], dtype=np.float64)
        packed.flags.writeable = False
        return packed

    def unpack(self, packed: Any) -> StreamState:
        """The state as arrays like those of `template`."""
        leaves, treedef = jax.tree.flatten(self.template)
        ends = np.cumsum([leaf.size for leaf in leaves]).tolist()
        parts = [
            packed[end - leaf.size : end].reshape(leaf.shape) for leaf, end in zip(leaves, ends, strict=True)
        ]
        cast = [
            part if part.dtype == leaf.dtype else part.astype(leaf.dtype)
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(treedef, cast)

    def with_keys(self, state: StreamState) -> StreamState:
        """An unpacked state as the learner takes it."""
        wrap = lambda leaf, like: jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) else leaf
        return jax.tree.map(wrap, state, self._typed)

    def _fresh_state(self, seed: int) -> StreamState:
        state = stream.start(self.learner, self.regressors, jax.random.key(seed), self.screened)
        widen = lambda leaf: leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        return jax.tree.map(lambda leaf: widen(jnp.asarray(leaf)), state)

    def _learn_block(self, packed: Array, block: Array) -> Float[Array, " numbers"]:
        count, afresh, rows = _unpack_block(block, self._block)
        state = self.with_keys(self.unpack(packed))
        state = state._replace(filled=jnp.where(afresh, 0, state.filled))
        step = functools.partial(stream.step, self.learner, self.regressors)

        def learn_row(index: Array, carry: tuple[StreamState, Array]) -> tuple[StreamState, Array]:
            state, results = carry
            state, result = xla.without_repeats(step, state, rows[index])
            return state, jax.lax.dynamic_update_index_in_dim(results, _pack_result(result), index, 0)

        state, results = jax.lax.fori_loop(
            0, count, learn_row, (state, jnp.zeros((self._block, self._fields)))
        )
        return jnp.concatenate([_pack(state), results.ravel()])


def engine_for(learner: Learner | Recipe, regressors: Regressors, screened: bool = True) -> Engine:
    if isinstance(learner, Recipe):
        return _engine_of_recipe(learner, regressors, screened)
    structure, numbers = split(learner)
    arrays = map(np.asarray, numbers)
    return _engine(
        structure,
        tuple((array.dtype, array.shape, array.tobytes()) for array in arrays),
        regressors,
        screened,
    )


@functools.lru_cache(maxsize=16)
def _engine(
    structure: Structure, numbers: tuple[tuple[Any, ...], ...], regressors: Regressors, screened: bool
) -> Engine:
    return Engine(
        structure.fill([np.frombuffer(data, dtype).reshape(shape) for dtype, shape, data in numbers]),
        regressors,
        screened,
    )


@functools.lru_cache(maxsize=16)
def _engine_of_recipe(recipe: Recipe, regressors: Regressors, screened: bool) -> Engine:
    return Engine(_with_arrays(build(recipe, regressors)), regressors, screened, recipe)


def _with_arrays(learner: Learner) -> Learner:
    structure, numbers = split(learner)
    return structure.fill(list(map(np.asarray, numbers)))


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _pack(state: StreamState) -> Float[Array, " numbers"]:
    # float64 holds every 32-bit integer exactly.
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(_without_keys(state))])


def _pack_block(rows: np.ndarray, afresh: bool, size: int) -> np.ndarray:
    block = np.zeros(2 + size * rows.shape[1])
    block[0], block[1], block[2 : 2 + rows.size] = len(rows), afresh, rows.ravel()
    return block


def _unpack_block(block: Array, size: int) -> tuple[Array, Array, Float[Array, "size channels"]]:
    return block[0].astype(int), block[1] > 0, block[2:].reshape(size, -1)


def _pack_result(result: RowResult) -> Float[Array, " fields"]:
    return jnp.hstack(result, dtype=float)


def _unpack_results(results: Float[np.ndarray, "rows fields"], outputs: int) -> RowResult:
    prediction, std, rest = results[:, :outputs], results[:, outputs : 2 * outputs], results[:, 2 * outputs :]
    return RowResult(prediction, std, rest[:, 0], rest[:, 1], rest[:, 2].astype(np.int32), rest[:, 3:])
