"""Numbers as text, to a chosen decimal place."""

import math
from collections.abc import Callable

PLAIN_EXPONENTS = range(-4, 6)
"""A number whose power of ten is in this range prints with no exponent, since its zeros are easily counted."""


def exponent(number: float) -> int:
    """Returns the power of ten of a number's first digit."""
    return math.floor(math.log10(abs(number)))


def rounded_text(number: float, place: int, to_whole: Callable[[float], int] = round) -> str:
    """Returns a number's text, rounded by `to_whole` to a multiple of 10 to the power `place`."""
    if not math.isfinite(number):
        return "∞" if number > 0 else "-∞"
    # The first rounding keeps 0.3 / 0.1 from falling below 3.
    rounded = to_whole(round(number / 10.0**place, 9)) * 10.0**place
    if not rounded:
        return "0"
    if exponent(rounded) in PLAIN_EXPONENTS:
        return f"{rounded:.{max(-place, 0)}f}"
    return f"{rounded:.{max(exponent(rounded) - place, 0)}e}"
