"""How the commands speak: results on standard output, everything else on standard error."""

import json
import math
import re
import sys
from pathlib import Path
from typing import Any

from jorsl.display.tables import printable


def say(message: str) -> None:
    """The library's advice to give `dt=60` becomes the flag."""
    message = re.sub(r"\bgive (dt|missing)=", r"give --\1=", message)
    message = message.replace("set time_unit to", "set --time-unit to")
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


def check_folder(folder: Path | None) -> None:
    """Fails before the work rather than after it."""
    existing = folder and next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if existing and not existing.is_dir():
        raise ValueError(f"--out must be a folder, but {existing} is a file")
