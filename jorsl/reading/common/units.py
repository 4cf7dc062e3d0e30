"""The units of time, as files and users spell them."""

import re

SECONDS_PER_UNIT = {
    r"ns|nanos?(ec(ond)?s?|econds?)?": 1e-9,
    r"[uµμ]s(ec)?|micros?(ec(ond)?s?|econds?)?": 1e-6,
    r"ms(ec)?|millis?(ec(ond)?s?|econds?)?": 1e-3,
    r"s|sec(ond)?s?|sek": 1.0,
    r"min(ute)?s?": 60.0,
    r"h|h(ou)?rs?": 3600.0,
    r"d|days?": 86_400.0,
}
"""The seconds in each unit, by the pattern of its spellings."""


def seconds_in(unit: str) -> float | None:
    """Returns the seconds in a unit such as "ms" or "(hours)", or None if it is no unit of time."""
    for pattern, seconds in SECONDS_PER_UNIT.items():
        if re.fullmatch(pattern, unit.strip(" ()[]（）"), re.IGNORECASE):
            return seconds
    return None
