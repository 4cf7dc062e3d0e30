from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jorsl.xla import trace
from jorsl.xla.lanes import across_lanes, fits_lanes

TABLE = np.arange(6, dtype=np.float32).reshape(2, 3)

FUNCTIONS = {
    "products": lambda a, b: (a @ b, a.T @ a, b @ b, jnp.outer(b, a[0]), a @ a.T @ a),
    "batched products": lambda a, b: (
        jnp.einsum("ij,ij->j", a, a),
        jnp.einsum("ij,ij", a, a),
        jnp.einsum("kji,lij->jlk", a.T[None] * b[:, None, None], jnp.stack([a, -a])),
    ),
    "reductions": lambda a, b: (
        a.sum(),
        a.max(0),
        a.min(1),
        (a > 0).all(1),
        (a > 1).any(),
        a.sum(()),
        a.mean(),
    ),
    "axes of one": lambda a, b: ((a * b[None, :] + a[:, :1]).sum(0), (a[:1] - a.max(keepdims=True)).sum(0)),
    "rearranging": lambda a, b: (
        jnp.concatenate([a.ravel(), b])[1::2][::-1],
        jnp.pad(b, 1, constant_values=a[0, 0]),
        jnp.split(a, 3, axis=1),
        [*a],
        jnp.eye(3) @ b,
    ),
    "looking up": lambda a, b: (
        jnp.asarray(TABLE)[(a > 0).sum(dtype=jnp.int32) - 3],
        jnp.asarray(TABLE)[1, (b > 0).sum(dtype=jnp.int32)],
        a[:, (a[0] > 0).sum(dtype=jnp.int32)],
    ),
    "elementwise": lambda a, b: (jnp.where(b[0] > 0, a, 1), jax.lax.clamp(0.0, a, b[1] ** 2), jax.nn.gelu(a)),
    "custom derivatives": lambda a, b: jax.grad(lambda a: jax.nn.relu(a @ b).sum() + jax.nn.softmax(a)[0, 0])(
        a
    ),
    "constants": lambda a, b: (
        (TABLE * a).sum(),
        TABLE @ b,
        1.5,
        jnp.zeros(2),
        a,
        1 / (0.0 * a),
        1 / (-0.0 * a),
    ),
    "all finite": lambda a, b: (
        jnp.isfinite(jnp.where(a > 1, jnp.inf, jnp.where(a < -1.2, jnp.nan, a))).all(0),
        jnp.isfinite(jnp.sign(a) * 3e38).all(),
    ),
    "mixed types": lambda a, b: (
        (a > 0).sum(dtype=jnp.int32),
        (a > 0).astype(jnp.int32) @ (b > 0).astype(jnp.int32),
    ),
}


@pytest.mark.parametrize(("name", "shared"), [*((name, True) for name in FUNCTIONS), ("products", False)])
def test_lanes_equal_vmap(name, shared):
    random = np.random.default_rng(0)
    a, b = random.normal(size=(2, 3, 5)).astype("f"), random.normal(size=(3, 1 if shared else 5)).astype("f")
    program, _ = trace(FUNCTIONS[name], a[..., 0], b[..., 0])
    assert fits_lanes(program)
    got = jax.jit(across_lanes)(program, a, b)
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(a, np.broadcast_to(b, (3, 5)))
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-5, atol=1e-6, strict=True), got, expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_choice_between_states_keeps_every_bit(dtype, x64):
    old = np.tile(np.array([[-0.0], [np.nan], [np.inf], [0.1]], dtype), 4)
    new, flags = -old[::-1], np.array([True, False, False, True])
    program, _ = trace(jnp.where, flags[0], new[:, 0], old[:, 0])
    got = jax.jit(across_lanes)(program, flags, new, old)
    assert np.asarray(got).tobytes() == np.where(flags, new, old).tobytes()


def test_repeated_and_unused_work_is_left_out():
    program, _ = trace(lambda a: (jnp.cos(a), jnp.tanh(a) * jax.jit(jnp.tanh)(a))[1], jnp.zeros(3))
    text = str(jax.make_jaxpr(across_lanes)(program, jnp.zeros((3, 5))))
    assert (text.count("tanh"), text.count("cos")) == (1, 0)


@pytest.mark.parametrize(
    "function", [jnp.sort, jax.jit(jnp.cumsum), lambda a: jnp.outer(a, a), lambda a: a[:0]]
)
def test_unknown_operations_and_large_or_empty_arrays_do_not_fit(function):
    assert not fits_lanes(trace(function, jnp.zeros(40))[0])


# They print alike at low precision, or compare equal, and yet differ.
CONSTANTS = [0.9, 0.91, 0.999, 0.001, 0.0, -0.0, 1.0, 1, np.float32(0.904), np.float32(0.901)]
OPERATIONS = [
    lambda a, b, c: c * a + (1 - c) * b,
    lambda a, b, c: jnp.tanh(a * c) - b,
    lambda a, b, c: jnp.tanh(a @ b.T) + c,
    lambda a, b, c: jnp.where(a > c, b, c),
    lambda a, b, c: jnp.tanh(1 / (c * (1 + a**2))),
    lambda a, b, c: a - c * b.sum(axis=0, keepdims=True),
    lambda a, b, c: jnp.maximum(a, c).max(axis=1)[None] + b,
    lambda a, b, c: jnp.concatenate([a[1:], jnp.full((1, 3), c, a.dtype)]).T,
    lambda a, b, c: jnp.where(jnp.isfinite(a / c).all(), a, b),
    lambda a, b, c: a + (b > c).sum(dtype=jnp.int32) * c,
    lambda a, b, c: jax.grad(lambda a: jnp.sum(jnp.sin(c * a) * b))(a),
    lambda a, b, c: jax.jit(lambda a: a * c)(a) + jnp.outer(a[0], jnp.cos(b[:, 1])),
]
INSTRUCTIONS = st.tuples(
    st.sampled_from(OPERATIONS), st.integers(0, 9), st.integers(0, 9), st.sampled_from(CONSTANTS)
)


@given(st.lists(INSTRUCTIONS, min_size=6, max_size=12))
def test_lanes_equal_vmap_on_generated_steps_however_numbers_print(instructions):
    def step(*values):
        for operation, first, second, constant in instructions:
            values += (operation(values[first % len(values)], values[second % len(values)], constant),)
        return values

    a, b = np.random.default_rng(0).normal(size=(2, 3, 3, 4))
    quickly = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    with jax.enable_x64(True), np.printoptions(precision=1, formatter={"all": lambda _: "?"}):
        got = quickly(across_lanes)(trace(step, a[..., 0], b[..., 0])[0], a, b)
        expected = quickly(jax.vmap(step, -1, -1))(a, b)
    assert_allclose(got, expected, rtol=1e-9, atol=1e-9, strict=True)
