"""Which of a model's regressors the detector reads. Their number depends on the channels alone, and is bounded."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

LAGS_PER_CHANNEL = 5
"""There is room for this many lags of each channel, on average. What more would explain counts as the usual misfit."""
MAX_LAGS = 48
"""There is never room for more lags than this, which bounds the cost of a row."""
MAX_LEADING = 8
"""The first inputs and outputs, up to this many of each, have their ranges watched. Those inputs are also filtered."""


def lag_count(inputs: int, outputs: int) -> int:
    """Returns how many lags there is room for."""
    return min(LAGS_PER_CHANNEL * (inputs + outputs), MAX_LAGS)


def leading_channels(inputs: int, outputs: int) -> tuple[int, int]:
    """Returns how many inputs, and then how many outputs, have their newest lags first among the watched ones."""
    return min(inputs, MAX_LEADING), min(outputs, MAX_LEADING)


def watched_places(channel_of_each: Sequence[int], inputs: int, outputs: int) -> Int[np.ndarray, "2 watched"]:
    """Returns the two regressors whose difference is each watched lag. They count from 1, and 0 stands for none.

    First comes the newest lag of each channel, as it is: those of the filtered inputs, of the outputs, and of the other
    inputs. The older lags follow in turns, each less the one before it, since a change shows more clearly in a move
    than in one of several levels that are almost equal.

    Args:
        channel_of_each: The channel of each regressor. Those of one channel are together, newest first.
        inputs: The number of inputs.
        outputs: The number of outputs.
    """
    filtered, _ = leading_channels(inputs, outputs)
    channels = [*range(filtered), *range(inputs, inputs + outputs), *range(filtered, inputs)]
    places = [np.flatnonzero(np.equal(channel_of_each, channel)) + 1 for channel in channels]
    room = lag_count(inputs, outputs)
    pairs = [(of_channel[0] if len(of_channel) else 0, 0) for of_channel in places]
    for older in range(1, room):
        pairs += [(each[older], each[older - 1]) for each in places if older < len(each)]
    return np.array([*pairs, *[(0, 0)] * room][:room], np.int32).T
