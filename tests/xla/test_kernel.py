import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jorsl.xla import kernel
from jorsl.xla.kernel import as_one_kernel

ROWS = np.random.default_rng(0).uniform(-0.3, 0.3, (20, 8, 8))


def looping(step):
    return lambda rows: jax.lax.scan(lambda state, row: (step(state, row), state), rows[0, 0], rows)


def is_one_kernel(function, *args, platform="cpu"):
    return (
        "xla_cpu_small_call" in jax.jit(function).trace(*args).lower(lowering_platforms=(platform,)).as_text()
    )


plain = looping(lambda state, row: jnp.tanh(row @ state + 0.1))
STEPS = {
    "matrix times vector": (lambda state, row: jnp.tanh(row @ state + 0.1), True),
    "unread input": (lambda state, row: jnp.ones_like(state), True),
    "branch": (lambda state, row: jax.lax.cond(row[0, 0] > 0, jnp.sin, jnp.cos, state), True),
    "stored value": (lambda state, row: kernel.stored(state + row[0]) * 0.5, True),
    "matrix times matrix": (lambda state, row: (row @ row)[0] + state, False),
    "sort": (lambda state, row: jnp.sort(state + row[0]), False),
    "scatter": (lambda state, row: state.at[jnp.array([0, 2])].add(row[0, :2]), False),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", STEPS)
def test_the_request_changes_no_result(name, dtype, x64):
    (step, is_asked), rows = STEPS[name], ROWS.astype(dtype)
    wrapped = lambda rows: as_one_kernel(looping(step), rows)
    assert is_one_kernel(wrapped, rows) == (is_asked and kernel._KNOWN_RELEASE)
    for got, expected in zip(jax.jit(wrapped)(rows), jax.jit(looping(step))(rows), strict=True):
        assert_allclose(got, expected, atol=10 * np.finfo(dtype).eps, strict=True)


def test_an_unused_argument_and_an_unused_result_are_harmless():
    first = jax.jit(lambda rows, spare: as_one_kernel(lambda rows, _: plain(rows), rows, spare)[0])
    assert_allclose(first(ROWS, jnp.zeros(3)), plain(jnp.asarray(ROWS))[0], atol=1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_other_back_ends_get_no_request(platform):
    assert not is_one_kernel(lambda rows: as_one_kernel(plain, rows), ROWS, platform=platform)


@pytest.mark.parametrize(
    "transform", [jax.grad, lambda f: lambda rows: jax.vmap(f)(jnp.stack([rows, -rows]))]
)
def test_transformations_see_the_plain_loop(transform):
    wrapped = transform(lambda rows: as_one_kernel(plain, rows)[0].sum())
    assert not is_one_kernel(wrapped, ROWS)
    assert_allclose(
        jax.jit(wrapped)(ROWS), jax.jit(transform(lambda rows: plain(rows)[0].sum()))(ROWS), atol=1e-6
    )
