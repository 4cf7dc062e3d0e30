"""A bounded store of a stream's most informative rows. What it holds never depends on how the rows were divided."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jorsl.records.columns import Rows
from jorsl.records.gaps import held
from jorsl.records.stored.prepared import PreparedRecord, prepared_record

BLOCK_ROWS = 256
"""Rows are kept or dropped this many at a time, which leaves stretches long enough to fit a free run to."""
PROTECTED_SHARE = 1 / 8
"""This share of the blocks, the newest, is always kept, since runs start from them."""
SETTLING_BLOCKS = 4
"""A block counts as being as active as any of the last so many, since it holds their response."""
SIMILAR_ACTIVITY = 10.0
"""Of the blocks whose activity is within this factor of the least, the oldest is dropped."""
NO_ACTIVITY = 1e-9
"""Activity below this many spreads is rounding."""
DUE_BITS = 5
"""A fit falls due at each count of rows that has this many significant bits, so it is at most a sixteenth behind."""
ROWS_AFTER_CHANGE = 50
"""A fit also falls due this many rows after a change is found, which are the fewest that can describe the new plant."""
LEAST_DUE_STEP = 16
"""The count then starts again, but fits are at least this many rows apart."""
KEPT_CHANGES = 8
"""A fit weighs the last three changes, and at most four more can be found before the next one falls due."""

Starts = Bool[np.ndarray, " rows"]
"""Marks each row that does not follow the one before it."""


class StoredBlock(NamedTuple):
    rows: Rows
    """They are scaled, with NaN for what was missing or faulty."""
    starts: Starts
    first: int
    """The number of the first of them in the stream, counted from 0."""
    activity: float = 0.0
    """How much the plant moved in these rows, in spreads."""


class Store(NamedTuple):
    """Whole blocks of rows, oldest first, and the rows since the last of them."""

    inputs: int
    capacity: int
    """The most blocks that are kept."""
    blocks: tuple[StoredBlock, ...]
    tail: StoredBlock
    seen: int = 0
    """How many rows have ever come."""
    is_broken: bool = True
    """Whether the next row begins an experiment."""
    due: int = 0
    """How many rows had come when the latest fit fell due."""
    changes: tuple[int, ...] = ()
    """The numbers of the rows at which the last few changes were found."""

    @staticmethod
    def empty(inputs: int, outputs: int, capacity: int) -> "Store":
        tail = StoredBlock(np.empty((0, inputs + outputs)), np.empty(0, bool), first=0)
        return Store(inputs, capacity, (), tail)

    def extended(self, rows: Rows, afresh: bool) -> "Store":
        """Returns the store with these rows added, which begin an experiment if `afresh`."""
        starts = np.zeros(len(rows), bool)
        is_broken = afresh or self.is_broken
        if is_broken:
            starts[:1] = True
        seen = self.seen + len(rows)
        is_broken = is_broken and not len(rows)

        rows = np.concatenate([self.tail.rows, rows])
        starts = np.concatenate([self.tail.starts, starts])
        whole = len(rows) - len(rows) % BLOCK_ROWS
        blocks = self.blocks
        for first in range(0, whole, BLOCK_ROWS):
            part = slice(first, first + BLOCK_ROWS)
            block = StoredBlock(rows[part].copy(), starts[part].copy(), self.tail.first + first)
            blocks = (*blocks, block._replace(activity=_activity((*blocks[-1:], block), self.inputs)))
            if len(blocks) > self.capacity:
                blocks = _without_block(blocks, _least_needed(blocks, self.capacity), self.inputs)
        if whole:
            # The copies let go of the long arrays.
            rows = rows[whole:].copy()
            starts = starts[whole:].copy()
        tail = StoredBlock(rows, starts, self.tail.first + whole)
        due = max(self.due, last_due(seen, self.changes))
        return Store(self.inputs, self.capacity, blocks, tail, seen, is_broken, due, self.changes)

    def with_change(self) -> "Store":
        """Returns the store with a change found at its last row."""
        return self._replace(changes=(*self.changes, self.seen - 1)[-KEPT_CHANGES:])

    @property
    def outputs(self) -> int:
        return self.tail.rows.shape[1] - self.inputs

    @property
    def size(self) -> int:
        """The number of rows that are kept."""
        return BLOCK_ROWS * len(self.blocks) + len(self.tail.rows)

    @property
    def awaits_new_plant(self) -> bool:
        """Whether a change has been found, and too few rows have followed it for a fit."""
        return bool(self.changes) and self.seen < self.changes[-1] + ROWS_AFTER_CHANGE

    def all_rows(self) -> tuple[Rows, Starts]:
        """Returns every row that is kept, and marks those that begin a stretch."""
        return _joined((*self.blocks, self.tail))

    def numbers(self) -> Int[np.ndarray, " rows"]:
        """Returns the number in the stream of every row that is kept."""
        return np.concatenate(
            [block.first + np.arange(len(block.rows)) for block in (*self.blocks, self.tail)]
        )

    def between(self, start: int, stop: int) -> tuple[Rows, Starts]:
        """Returns those of the stream's rows from `start` to before `stop` that are kept."""
        rows, starts = self.all_rows()
        part = slice(*np.searchsorted(self.numbers(), [start, stop]))
        return rows[part], starts[part]

    def prepared(self, start: int = 0, stop: int | None = None) -> PreparedRecord:
        """Returns the same rows as a fit takes them, with the changes that were found among them."""
        stop = self.seen if stop is None else stop
        found = [row for row in self.changes if start <= row < stop]
        first, *places = np.searchsorted(self.numbers(), [start, *found])
        return prepared_record(*self.between(start, stop), self.inputs, [place - first for place in places])

    def to_fit(self) -> PreparedRecord:
        """Returns all that the store held when the latest fit fell due."""
        return self.prepared(stop=self.due)

    def latest(self, count: int) -> Rows:
        """Returns the last rows of the present experiment: that many, or all that there are.

        An input that is missing in the first of them has its last value there, however long ago that was logged.
        """
        rows, starts = _joined((*self.blocks[-1 - count // BLOCK_ROWS :], self.tail))
        rows = rows[max(np.flatnonzero(starts).max(initial=0), len(rows) - count) :]
        if np.isnan(rows[:1, : self.inputs]).any():
            earlier = self.all_rows()[0][: self.size - len(rows)]
            return _with_held_inputs(rows, earlier, self.inputs)
        return rows


def last_due(seen: int, changes: tuple[int, ...]) -> int:
    """Returns the last count of rows, up to `seen`, at which a fit falls due.

    The end of each block is such a count, so no block is dropped between one and the next.
    """
    if not changes or seen < changes[-1] + ROWS_AFTER_CHANGE:
        return seen - seen % _due_step(seen)
    block_start = changes[-1] - changes[-1] % BLOCK_ROWS
    step = max(_due_step(seen - block_start), LEAST_DUE_STEP)
    return max(seen - seen % step, changes[-1] + ROWS_AFTER_CHANGE)


def _due_step(count: int) -> int:
    return min(1 << max(count.bit_length() - DUE_BITS, 0), BLOCK_ROWS)


def _joined(blocks: tuple[StoredBlock, ...]) -> tuple[Rows, Starts]:
    rows = np.concatenate([block.rows for block in blocks])
    starts = np.concatenate([block.starts for block in blocks])
    return rows, starts


def _with_held_inputs(rows: Rows, earlier: Rows, inputs: int) -> Rows:
    """Returns the rows, with each input that the first of them lacks taken from its last value in `earlier`."""
    rows = rows.copy()
    rows[0, :inputs] = held(np.concatenate([earlier, rows[:1]])[:, :inputs], np.nan)[-1]
    return rows


@np.errstate(over="ignore", invalid="ignore")
def _activity(blocks: tuple[StoredBlock, ...], inputs: int) -> float:
    """Returns how far the last block's inputs move, or any channel's mean has moved since the block before."""
    if np.isnan(blocks[-1].rows[:, inputs:]).all():
        return 0.0
    filled = held(_joined(blocks)[0]).reshape(len(blocks), BLOCK_ROWS, -1)
    # A time series has no inputs, so there the outputs' own moves count.
    within = filled[-1, :, : inputs or None].std(axis=0)
    between = np.ptp(filled.mean(axis=1), axis=0)
    return float(np.nan_to_num(np.concatenate([within, between])).max())


def _least_needed(blocks: tuple[StoredBlock, ...], capacity: int) -> int:
    """Returns the place of the oldest among the least active blocks that may be dropped."""
    protected = int(np.ceil(PROTECTED_SHARE * capacity))
    activity = [block.activity for block in blocks[:-protected]]
    lasting = [max(activity[max(k + 1 - SETTLING_BLOCKS, 0) : k + 1]) for k in range(len(activity))]
    bound = SIMILAR_ACTIVITY * min(lasting) + NO_ACTIVITY
    return next(k for k, value in enumerate(lasting) if value <= bound)


def _without_block(blocks: tuple[StoredBlock, ...], place: int, inputs: int) -> tuple[StoredBlock, ...]:
    """Drops a block. The next then begins a stretch, and takes over any input that was last logged in the lost one."""
    following = blocks[place + 1]
    following = following._replace(
        rows=_with_held_inputs(following.rows, blocks[place].rows, inputs),
        starts=np.r_[True, following.starts[1:]],
    )
    return (*blocks[:place], following, *blocks[place + 2 :])
