"""A model's frequency response and its steady-state curves, in physical units."""

import numpy as np
from jaxtyping import Bool, Complex, Float

from jorsl.analysis.linear import operating_point
from jorsl.analysis.linear.linear import Linear
from jorsl.model.model import Model
from jorsl.precision import float64

CURVE_LEVELS = 21
"""The points on a steady-state curve, which are 5 % of the input's range apart. Each costs a run to rest."""
SETTLING_TOLERANCE = 1e-4
"""A run may end once its outputs move by fewer spreads than this, which no plot would show."""


def frequency_response(
    linear: Linear, frequencies: Float[np.ndarray, " points"]
) -> Complex[np.ndarray, "points outputs inputs"]:
    """Returns G(z) = C (z I − A)⁻¹ B + D at z = exp(2πi f dt), for frequencies f in cycles per unit of time.

    Dead times make A large but sparse, so each point is solved by a sparse LU factorisation.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    A = sparse.csc_array(linear.A)
    identity = sparse.eye_array(len(linear.A), format="csc")
    B = linear.B + 0j
    points = np.exp(2j * np.pi * frequencies * linear.dt)
    return np.array([linear.C @ splu(z * identity - A).solve(B) + linear.D for z in points])


def steady_state_curve(
    model: Model, source: int, can_settle: Bool[np.ndarray, " outputs"]
) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, "levels outputs"]]:
    """Returns levels of the input `source` over the range seen, and where the outputs come to rest at each.

    The other inputs are at their centres. Only the outputs that `can_settle` are waited for. The others are NaN, as
    is any output that does not come to rest.
    """
    inputs = len(model.inputs)
    slowest = operating_point.slowest_of(model)
    low, high = model.input_range
    levels = np.linspace(low[source], high[source], CURVE_LEVELS)
    scaled_levels = (levels - model.scaling.centre[source]) / model.scaling.spread[source]
    constant_inputs = np.outer(scaled_levels, np.eye(inputs)[source])
    tolerance = np.where(can_settle, SETTLING_TOLERANCE, np.inf)
    steady_outputs = []
    with float64():
        start = operating_point.at_stream(model, np.zeros(inputs))
        for u in constant_inputs:
            end, is_at_rest = operating_point.settled(start._replace(u=u), slowest, tolerance)
            steady_outputs.append(np.where(is_at_rest & can_settle, end.y(), np.nan))
    return levels, model.scaling.unscaled(np.array(steady_outputs))
