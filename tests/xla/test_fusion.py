import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jorsl.xla.fusion import without_repeats

A = np.random.default_rng(0).normal(size=(3, 3)).astype("f")


def operations(function, *args):
    return str(jax.make_jaxpr(lambda *args: without_repeats(function, *args))(*args))


def long_chain(a):
    for k in range(6):
        a = jnp.sin(a + k)
    return a


def test_results_are_those_of_the_function():
    def step(state, row):
        shared = long_chain(state["a"] @ row)
        turned = jax.lax.cond(row[0, 0] > 0, jnp.cos, jnp.exp, shared)
        summed, _ = jax.lax.scan(lambda total, line: (total + line, None), row[0], shared)
        slope = jax.grad(lambda a: jax.nn.relu(a * shared).sum())(row)
        signs = 1 / (0.0 * row), 1 / (-0.0 * row)
        return {"a": shared * turned, "n": state["n"] + 1}, summed, slope, signs, row, A, 2.0

    state = {"a": A, "n": np.int32(3)}
    got = jax.jit(lambda *args: without_repeats(step, *args))(state, A.T)
    jax.tree.map(lambda *pair: assert_allclose(*pair, rtol=1e-5, strict=True), got, jax.jit(step)(state, A.T))


def test_repeated_and_unused_work_is_left_out():
    text = operations(lambda a: (jnp.cos(a), jnp.tanh(a) * jax.jit(jnp.tanh)(a))[1], A)
    assert (text.count("= tanh"), text.count("= cos")) == (1, 0)


def test_only_small_values_that_are_dear_to_copy_are_stored():
    twice = lambda value: (value + 1, value * 2)
    assert "barrier" in operations(lambda a: twice(long_chain(a)), A)
    assert "barrier" not in operations(lambda a: twice(jnp.sin(a)), A)
    assert "barrier" not in operations(lambda a: twice(long_chain(a)), np.ones((200, 200), "f"))


def test_effects_are_neither_merged_nor_dropped():
    seen = []

    def noisy(a):
        jax.debug.callback(seen.append, a)
        jax.debug.callback(seen.append, a)
        return a

    jax.jit(lambda a: without_repeats(noisy, a))(1.0)
    jax.effects_barrier()
    assert seen == [1.0, 1.0]
