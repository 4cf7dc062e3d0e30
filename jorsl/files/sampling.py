"""Whether a record's rows are evenly spaced in time, as lags assume."""

import warnings
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jorsl.files.table import Column

# A step within this fraction of the usual one is jitter; a dropped or repeated sample is off by a whole step.
_JITTER = 0.4
_DAY = 86_400


def uneven_sampling(clock: Column, decimal: str | None) -> str | None:
    """What is uneven about `clock`; None if nothing is, or if it cannot be read as times."""
    complaints = []
    for times in _readings(clock, decimal):
        complaint = _complaint(clock, times)
        if complaint is None:
            return None
        complaints.append(complaint)
    return min(complaints)[1] if complaints else None


def _complaint(clock: Column, times: np.ndarray) -> tuple[int, str] | None:
    """How many steps are uneven, and a sentence about the first."""
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known]) / np.diff(known)
    if not steps.any():
        return None
    moving = np.sort(np.abs(steps[steps != 0]))
    usual = moving[(len(moving) - 1) // 2]
    uneven = np.abs(steps - usual) > _JITTER * usual
    if 2 * len(moving) <= len(steps):  # a clock coarser than the sampling stands still between its ticks
        uneven &= steps != 0
    if not uneven.any():
        return None
    first, count = uneven.argmax(), int(uneven.sum())
    event = (
        "runs backward" if steps[first] < 0 else f"steps by {steps[first]:.6g}, not the usual {usual:.6g},"
    )
    return count, (
        f"uneven sampling in {count} of {len(steps)} steps: {clock.name!r} {event} at row "
        f"{clock.rows[known[first + 1]]}. Rows are taken as evenly spaced; sort or resample the record, "
        "or fill gaps with rows of NaN"
    )


def _readings(clock: Column, decimal: str | None) -> Iterator[np.ndarray]:
    """Each way to read the times. 01/02 may be either of two dates, and is even if either reading is."""
    with suppress(ValueError):
        yield clock.numbers(decimal)
        return
    if isinstance(clock.cells, np.ndarray):
        if clock.cells.dtype.kind in "Mm":
            yield (clock.cells - clock.cells[0]) / np.timedelta64(1, "s")
        return

    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    cells = [cell.strip().replace(",", ".") for cell in clock.cells]
    example = next(filter(None, cells))
    with warnings.catch_warnings(action="ignore"):
        guesses = [guess_datetime_format(example, dayfirst=dayfirst) for dayfirst in (False, True)]
    for layout in dict.fromkeys(["ISO8601", *filter(None, guesses), "%H:%M:%S", "%H:%M:%S.%f", "%H:%M"]):
        try:
            stamps = pd.to_datetime(cells, format=layout, utc=True)
        except ValueError:
            continue
        seconds = (stamps - stamps.min()).total_seconds().to_numpy(copy=True)
        if layout.startswith("%H"):  # a clock without a date starts again at midnight
            known = np.isfinite(seconds)
            seconds[known] = np.unwrap(seconds[known], period=_DAY)
        yield seconds
        if layout == "ISO8601":
            return
