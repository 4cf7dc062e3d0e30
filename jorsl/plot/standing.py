"""How far the record settles each path, which decides how its curves are drawn."""

import enum
import math

from jorsl.analysis.process.report import Path, ProcessModel
from jorsl.fitting.process.intervals.ranges import is_sharp


class Standing(enum.Enum):
    """What is known of a path. The value is what its panels say."""

    SETTLED = ""
    NULL = "no effect shown"
    SLIGHT = "small gain"
    LOOSE = "gain not settled"
    UNKNOWN = "not settled by this record"

    @property
    def is_open(self) -> bool:
        """Whether the gain may be far from what was fitted, by enough to matter."""
        return self in (Standing.LOOSE, Standing.UNKNOWN)


Standings = dict[tuple[str, str], Standing]
"""The standing of each path, by the names of its input and its output. It is empty if there is no process model."""


def standings_of(process: ProcessModel | None) -> Standings:
    return {names: _standing_of(path) for names, path in (process or {}).items()}


def _standing_of(path: Path) -> Standing:
    gain = path.gain
    if not path.is_settled:
        is_unknown = math.isinf(gain.high - gain.low) and gain.low <= 0 <= gain.high
        return Standing.UNKNOWN if is_unknown else Standing.LOOSE
    if not path.has_effect:
        return Standing.NULL
    return Standing.SETTLED if is_sharp(gain) else Standing.SLIGHT
