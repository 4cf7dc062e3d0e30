import jax
import numpy as np
from numpy.testing import assert_array_equal

from jorsl.model import packing


def test_unpacking_gives_back_every_value_and_type():
    random = np.random.default_rng(0)
    state = {
        "flag": np.array(True),
        "gains": random.normal(size=(2, 100, 100)),
        "key": np.array([2**32 - 1, 7], np.uint32),
        "many counts": random.integers(-(2**31), 2**31, 20_000, np.int32),
        "nothing": np.zeros((0, 3)),
        "weights": np.array([[np.nan, np.inf], [0.1, 5e-324]]),
    }
    template = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
    packed = packing.pack(state, np)
    assert (
        [array.shape for array in packed]
        == [*packing.shapes_of(template)]
        == [(7,), (2, 100, 100), (20_000,)]
    )
    jax.tree.map(
        lambda *pair: assert_array_equal(*pair, strict=True), packing.unpack(packed, template), state
    )
