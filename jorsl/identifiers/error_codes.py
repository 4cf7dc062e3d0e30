"""The numbers that loggers write when they have no reading."""

import numpy as np

_NINES = [999.0, 9999.0, 99999.0, 999999.0, 9999999.0, 999.9, 9999.9, 999.99, 9999.99, 999.25]
"""A field filled with nines, and the null value of well logs."""
_FULL_SCALES = [3276.7, 3276.8, 6553.5, 32767.0, 32768.0, 65535.0, 2.0**31 - 1, 2.0**31, 2.0**32 - 1]
"""The ends of the ranges of 16-bit integers, in tenths and in units, and of 32-bit integers."""
CODES = np.outer([1, -1], _NINES + _FULL_SCALES).ravel()
"""The usual error codes, with either sign. A saved screen has a row for each, so the format fixes their number."""
CODE_DISTANCE = 10.0
"""One of `CODES` is an error code only this many spreads from the channel's centre. Nearer, it may be a reading."""
