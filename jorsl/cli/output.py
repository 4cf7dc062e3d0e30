"""How the commands speak: results on standard output, everything else on standard error."""

import json
import math
import sys
from typing import Any

from jorsl.display.tables import printable


def say(message: str) -> None:
    print(f"jorsl: {printable(message)}", file=sys.stderr, flush=True)


def print_json(value: Any) -> None:
    """One line of strict JSON, in which null stands for NaN and infinity."""
    print(json.dumps(_finite(value), allow_nan=False), flush=True)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
