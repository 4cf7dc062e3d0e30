"""A number with its interval, which prints no more digits than that interval earns."""

import math
from typing import NamedTuple

from jorsl.display.numbers import exponent, rounded_text

MAX_DIGITS = 6
"""Even an exact fit prints no more significant digits than this."""


class Estimate(NamedTuple):
    """A value, and the ends of its 95 % interval. An end is infinite if the record sets no bound there.

    >>> print(Estimate(0.60371, 0.5812, 0.6304), Estimate(1234.5, 800.0, math.inf), sep="; ")
    0.60 (0.58 to 0.64); 1200 (800 to ∞)
    """

    value: float
    low: float
    high: float

    def __str__(self) -> str:
        if self.low == self.high:
            return f"{self.value:.{MAX_DIGITS}g}"
        return f"{rounded_text(self.value, self._last_place(self.value))} ({self.interval_text()})"

    def interval_text(self) -> str:
        """Returns the interval alone. It is rounded outwards, so that it never claims more than is known."""
        low = rounded_text(self.low, self._last_place(self.low), math.floor)
        high = rounded_text(self.high, self._last_place(self.high), math.ceil)
        return f"{low} to {high}"

    def _last_place(self, number: float) -> int:
        """Returns the power of ten of the last digit that is printed: about the first digit of the doubt.

        The doubt is the distance to the nearer end, and a far end gets two digits of its own. Every number keeps
        at least one.
        """
        distances = [self.value - self.low, self.high - self.value]
        doubt = min((distance for distance in distances if 0 < distance < math.inf), default=abs(number))
        if not 0 < abs(number) < math.inf:
            return 0
        place = exponent(max(doubt, abs(number - self.value) / 10))
        return min(max(place, exponent(number) - MAX_DIGITS + 1), exponent(number))
