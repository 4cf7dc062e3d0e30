"""Reads time stamps in text, as loggers spell them.

A stamp is cut at its first colon into a *head*, with the date and the hour, and a *tail*, with the rest. Either takes
few distinct values in a log, so each value is parsed once. Two faster ways serve the commonest spellings.
"""

import functools
import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from jorsl.reading.common.signals import Times
from jorsl.reading.time.dates import (
    DAY,
    DAYS_PER_COMMON_YEAR,
    EPOCH,
    HOUR,
    MINUTE,
    day_number,
    is_day_count,
    possible_orders,
    seconds_of,
)
from jorsl.reading.time.repairs import carried_on

MAX_STAMPS_WITHOUT_PANDAS = 2000
"""Up to this many stamps are not worth the time that importing pandas takes."""
CACHED_TAILS = 4096
"""This many parsed tails are kept, which holds all 3,600 of a clock in whole seconds."""
WRAP_JUMP = 0.5
"""A clock with no date has passed midnight if it jumps by over this share of a day, as the other way is shorter."""
NEW_YEAR_JUMP = 0.9
"""One with no year has passed New Year if it jumps by over this share of a year. A gap of months is no such jump."""
HALF_DAY_HOURS = 12
NO_HALF_DAY = -1
"""This marks a stamp that has neither AM nor PM."""

_HALF_DAY_STARTS = {"a": 0, "p": HALF_DAY_HOURS, "": NO_HALF_DAY}
# 2024-01-15 08:30:00.250, with the date in any order.
_ALIGNED = re.compile(rb"[\d/.-]{8,10}[ T](?P<time>\d\d:\d\d:\d\d)(?:[.,](?P<fraction>\d{1,9}))?Z?")
# Where the digits of "hh:mm:ss.f" are, and the seconds that each of the first six counts.
_DIGIT_OFFSETS = (0, 1, 3, 4, 6, 7)
_FRACTION_OFFSET = len("hh:mm:ss.")
_DIGIT_SECONDS = np.array([10 * HOUR, HOUR, 10 * MINUTE, MINUTE, 10, 1])

_HEAD = re.compile(r"(?P<date>.*?)[\sT_,\[]*(?<!\d)(?P<hour>\d+)")
# 20240115T083000 and 2024-01-15_08-30-00.
_WITHOUT_COLONS = re.compile(
    r"(?P<date>.{8,10})[ T_-](?P<hour>[0-2]\d)[-.]?(?P<minute>[0-5]\d)[-.]?(?P<second>[0-5]\d(?:\.\d+)?)Z?"
)
_TAIL = re.compile(
    r"(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:[.,:](?P<fraction>\d+))?\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*"
    r"(?:z|utc|gmt)?(?:(?P<sign>[-+])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?(?:[\s\]][^:]*)?",
    re.IGNORECASE,
)


class Stamps:
    """Gathers a clock's stamps. Times of day are parsed at once, but dates can be told only when all are there."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._date_ids: dict[str, int] = {}
        """A number for each distinct date as it is written. A stamp with no date has the date ""."""
        self._id_batches: list[Int[np.ndarray, " rows"]] = []
        """The number of each row's date."""
        self._second_batches: list[Float[np.ndarray, " rows"]] = []
        """Each row's seconds since the start of that date."""
        self.latest_in_day = math.nan
        """The most seconds that a stamp with no date shows. It is known once they have been read."""

    def add(self, cells: Sequence[str]) -> None:
        """Adds stamps in any spelling. One that cannot be read has NaN as its time."""
        iso_seconds = _iso_seconds(cells) if len(cells) > MAX_STAMPS_WITHOUT_PANDAS else None
        if iso_seconds is not None:
            self._id_batches.append(np.broadcast_to(np.int32(self._date_id(str(EPOCH))), len(cells)))
            self._second_batches.append(iso_seconds)
            return

        heads: dict[str, int] = {}
        tails: dict[str, int] = {}
        halves = [cell.partition(":") for cell in cells]
        head_of_row = np.array([heads.setdefault(head + colon, len(heads)) for head, colon, _ in halves], int)
        tail_of_row = np.array([tails.setdefault(tail, len(tails)) for _, _, tail in halves], int)

        dates, head_hours = zip(*map(_parse_head, heads), strict=True)
        hours = np.array(head_hours)[head_of_row]
        seconds, half_day_start, head_unit = np.array([*map(_parse_tail, tails)])[tail_of_row].T
        hours = np.where(half_day_start == NO_HALF_DAY, hours, hours % HALF_DAY_HOURS + half_day_start)
        self._id_batches.append(np.array([*map(self._date_id, dates)], np.int32)[head_of_row])
        self._second_batches.append(head_unit * hours + seconds)

    def add_if_aligned(self, cells: Sequence[str] | np.ndarray) -> bool:
        """Adds an array of bytes by arithmetic on its digits, if it can, and tells whether it did.

        All stamps must have their digits in the same positions, and end in the seconds.
        """
        if not isinstance(cells, np.ndarray) or cells.dtype.kind != "S":
            return False
        match = _ALIGNED.fullmatch(cells[0])
        if not match:
            return False
        digits = cells.view(np.uint8).reshape(len(cells), -1) - np.uint8(ord("0"))
        # Every digit becomes 9, and any other character stays distinct, so aligned stamps become equal.
        patterns = np.maximum(digits, np.uint8(9)).ravel()
        if (patterns[cells.itemsize :] != patterns[: -cells.itemsize]).any():
            return False

        time_start = match.start("time")
        dates = cells.astype(f"S{time_start}")
        date_changes = np.flatnonzero(np.r_[True, dates[1:] != dates[:-1]])
        # With an hour added, a date is a head, and is trimmed as any other is.
        ids = [self._date_id(_parse_head(date.decode() + "0:")[0]) for date in dates[date_changes]]
        self._id_batches.append(np.repeat(np.array(ids, np.int32), np.diff(date_changes, append=len(cells))))

        # The sum is in ticks of the last digit, so that it is exact.
        decimals = len(match["fraction"] or b"")
        ticks_per_second = 10**decimals
        positions = time_start + np.r_[_DIGIT_OFFSETS, _FRACTION_OFFSET : _FRACTION_OFFSET + decimals]
        digit_ticks = np.r_[ticks_per_second * _DIGIT_SECONDS, 10 ** np.arange(decimals)[::-1]]
        self._second_batches.append(
            np.einsum("rd,d->r", digits[:, positions], digit_ticks) / ticks_per_second
        )
        return True

    def readings(self, dayfirst: bool | None) -> Iterator[Times]:
        """Yields each way to read the stamps, the usual one first, and frees them: 01/02 may be either of two days.

        The commonest date gives the possible orders. Those under which the most rows have a valid date are kept.
        """
        ids = np.concatenate(self._id_batches)
        seconds = np.concatenate(self._second_batches)
        self._id_batches = []
        self._second_batches = []
        rows_per_date = np.bincount(ids[np.isfinite(seconds)], minlength=len(self._date_ids))
        commonest = max(self._date_ids, key=lambda date: rows_per_date[self._date_ids[date]])
        # An elapsed time has no days until its first has passed.
        commonest = next(filter(is_day_count, self._date_ids), commonest)
        if not commonest:
            times_of_day = np.where(ids == self._date_ids[""], seconds, np.nan)
            self.latest_in_day = float(np.fmax.reduce(times_of_day))
            # A clock of twelve hours may lack its AM and PM.
            steady = carried_on(unwrapped(times_of_day, DAY, WRAP_JUMP), [HALF_DAY_HOURS * HOUR])
            yield Times(self._name, steady, is_dated=False)
            return

        orders = possible_orders(commonest, dayfirst)
        days_by_order = np.array([[day_number(date, order) for date in self._date_ids] for order in orders])
        valid_rows_by_order = np.isfinite(days_by_order) @ rows_per_date
        for order, days, valid_rows in zip(orders, days_by_order, valid_rows_by_order, strict=True):
            if valid_rows < valid_rows_by_order.max():
                continue
            total_seconds = DAY * days[ids] + seconds
            has_year = "Y" in order
            if not has_year and order != "N":
                days_per_year = DAYS_PER_COMMON_YEAR + 1 if "L" in order else DAYS_PER_COMMON_YEAR
                total_seconds = unwrapped(total_seconds, DAY * days_per_year, NEW_YEAR_JUMP)
            yield Times(self._name, total_seconds, is_dated=has_year)

    def _date_id(self, date: str) -> int:
        return self._date_ids.setdefault(date, len(self._date_ids))


def _iso_seconds(cells: Sequence[str]) -> Float[np.ndarray, " rows"] | None:
    """Returns the seconds since 1970 by pandas, or None unless all stamps are in ISO 8601."""
    if not re.match(r"\d{4}-\d\d-\d\d", cells[0]):
        return None
    import pandas as pd

    try:
        stamps = pd.to_datetime(np.array(cells, object), format="ISO8601", utc=True, cache=False)
    except ValueError:
        return None
    return seconds_of(stamps.tz_localize(None).to_numpy())


def _parse_head(head: str) -> tuple[str, float]:
    """Returns the date and the hour in a head, which ends in its colon. A stamp with no colon is all head."""
    head = head.strip()
    if head.endswith(":"):
        match = _HEAD.fullmatch(head[:-1])
        return (match["date"], float(match["hour"])) if match else ("", math.nan)
    match = _WITHOUT_COLONS.fullmatch(head)
    if match:
        return match["date"], int(match["hour"]) + int(match["minute"]) / MINUTE + float(
            match["second"]
        ) / HOUR
    may_be_date = any(map(str.isdigit, head))
    return head, 0 if may_be_date else math.nan


@functools.lru_cache(maxsize=CACHED_TAILS)
def _parse_tail(tail: str) -> tuple[float, int, int]:
    """Parses what follows a stamp's first colon.

    Returns:
        The seconds to add to the head, less the time zone's offset, or NaN; the hour at which the stamp's AM or PM
        starts; and the seconds in one unit of the number before the colon.
    """
    match = _TAIL.fullmatch(tail.strip() or "0")
    if not match:
        return math.nan, NO_HALF_DAY, HOUR
    minute = int(match["minute"])
    fraction = float(f"0.{match['fraction'] or 0}")
    if match["fraction"] and not match["second"]:  # 12:30.5 is minutes and seconds
        return minute + fraction, NO_HALF_DAY, MINUTE
    zone_offset = HOUR * int(match["zone_hours"] or 0) + MINUTE * int(match["zone_minutes"] or 0)
    if match["sign"] == "-":
        zone_offset = -zone_offset
    seconds = MINUTE * minute + int(match["second"] or 0) + fraction - zone_offset
    return seconds, _HALF_DAY_STARTS[(match["half"] or "").lower()], HOUR


def unwrapped(seconds: Float[np.ndarray, " rows"], period: float, jump: float) -> Float[np.ndarray, " rows"]:
    """Makes a clock carry on, in place, where it starts again by a step of over `jump` times its period."""
    is_known = np.isfinite(seconds)
    if is_known.any() and np.ptp(seconds[is_known]) <= period:
        seconds[is_known] = np.unwrap(seconds[is_known], jump * period, period=period)
    return seconds
