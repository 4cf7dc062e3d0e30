import jax
import numpy as np
import pytest

from jorsl import plants


@pytest.mark.parametrize("excitation", ["sine", "random"])
def test_the_papers_plant_obeys_its_equations_up_to_its_noise(excitation):
    u, y = map(np.asarray, plants.sha_bajic(jax.random.key(0), 4000, 1e-3, excitation=excitation))
    (u1, u2), (y1, y2) = u[:-1].T, y[:-1].T
    expected = np.array([0.8 * y1**3 + u1**2 * u2, y1 - y1 * y2 + (u1 - 0.5) * (u2 + 0.8)]) / (2 + y2**2)
    np.testing.assert_allclose(np.mean((y[1:] - expected.T) ** 2, axis=0), 1e-3, rtol=0.06)


def test_the_papers_inputs():
    u, _ = plants.sha_bajic(jax.random.key(0), 600)
    angle = 2 * np.pi * np.arange(600) / 250
    np.testing.assert_allclose(u, np.column_stack([np.sin(angle), np.cos(angle)]), atol=1e-6)


def test_the_drifting_plant_jumps_at_the_stated_row_and_drifts():
    u, y = map(np.asarray, plants.drifting(jax.random.key(0), 100, 0.0, jump_at=30, drift=1.0))
    (u1, u2), (y1, y2), t = u[:-1].T, y[:-1].T, np.arange(99)
    own = np.where(t + 1 < 30, 0.7 * y1 + 0.4 * u1, 0.3 * y1 + 0.9 * u1)
    np.testing.assert_allclose(y[1:, 0], own + 0.2 * np.tanh(y2) + 0.1 * u1 * u2, atol=1e-6)
    np.testing.assert_allclose(y[1:, 1], 0.6 * y2 - 0.2 * y1 + (0.4 + t / 100) * np.tanh(1.5 * u2), atol=1e-6)
