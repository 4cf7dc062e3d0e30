import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from jorsl.records.filtering import through_poles


@pytest.mark.parametrize("shape", [(50,), (2, 3, 50), (1,), (4, 2), (0, 5)])
@pytest.mark.parametrize("poles", [[], [1.0], [0.9 + 0.3j, 0.9 - 0.3j, -0.5], [1.2]])
def test_it_is_scipys_filter(poles, shape):
    denominator, signals = np.atleast_1d(np.poly(poles)), np.random.default_rng(0).normal(size=shape)
    before = signals.copy()
    expected = lfilter([1], denominator, signals) if signals.size else signals
    assert_allclose(through_poles(denominator, signals), expected, rtol=1e-10, strict=True)
    assert_allclose(signals, before, rtol=0)
