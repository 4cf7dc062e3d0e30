import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jorsl.model.stored import BLOCKS_WITH_BANK
from jorsl.records.stored.prepared import prepared_record
from jorsl.records.stored.store import BLOCK_ROWS, Store, last_due
from tests.data import assert_trees_close, lag, levels, noisy


def rows_of(u):
    return np.column_stack([u, noisy(lag(u))])


ROWS = rows_of(np.r_[levels(2000), np.zeros(30_000), levels(300)])
WHOLE = Store.empty(1, 1, BLOCKS_WITH_BANK).extended(ROWS, True)


@given(st.lists(st.integers(0, len(ROWS)), max_size=6))
def test_what_is_kept_does_not_depend_on_the_chunks(cuts):
    store = Store.empty(1, 1, BLOCKS_WITH_BANK)
    for chunk in np.split(ROWS, sorted(cuts)):
        store = store.extended(chunk, False)
    assert_trees_close(store, WHOLE, atol=0)


def test_a_rest_is_dropped_and_the_experiment_before_it_kept():
    rows, starts = WHOLE.between(0, WHOLE.due)
    assert WHOLE.size < (BLOCKS_WITH_BANK + 1) * BLOCK_ROWS
    np.testing.assert_array_equal(rows[:2500], ROWS[:2500])
    np.testing.assert_array_equal(WHOLE.latest(600), ROWS[-600:])
    place = np.searchsorted(np.sort(ROWS[:, 1]), rows[:, 1])
    np.testing.assert_array_equal(starts[1:], np.diff(np.argsort(ROWS[:, 1])[place]) != 1)


def test_an_input_that_is_logged_once_outlasts_the_dropping_of_its_block():
    rows = np.full((20 * BLOCK_ROWS, 2), [np.nan, 0.0])
    rows[10, 0] = 1e-12
    store = Store.empty(1, 1, 8).extended(rows, True)
    assert store.size == 8 * BLOCK_ROWS and store.latest(100)[0, 0] == 1e-12


def test_of_rows_that_are_all_lively_the_newest_are_kept():
    rows = rows_of(levels(80 * BLOCK_ROWS))
    np.testing.assert_array_equal(
        Store.empty(1, 1, BLOCKS_WITH_BANK).extended(rows, True).all_rows()[0], rows[16 * BLOCK_ROWS :]
    )


def test_a_fit_is_never_more_than_a_sixteenth_or_a_block_behind():
    seen = np.arange(1, 20_000)
    behind = seen - [last_due(int(count), ()) for count in seen]
    assert (behind >= 0).all() and (behind < np.minimum(seen / 16, BLOCK_ROWS)).all()


def test_an_input_is_held_through_a_gap_only_if_little_can_have_been_missed():
    rows = rows_of(np.repeat([0.0, 2, 0, 2], 50))
    rows[np.r_[10:15, 50, 97:103, 120:140], 0] = np.nan
    record = prepared_record(rows, np.zeros(200, bool), 1)
    assert [part.stop - part.start for part in record.slices] == [97, 17, 60]


def test_a_lab_value_that_is_logged_again_counts_once_but_a_coarse_reading_always():
    u = levels(1000, 50)
    measured = lambda y: np.isfinite(
        prepared_record(np.column_stack([u, y]), np.zeros(1000, bool), 1).y
    ).sum()
    assert measured(np.repeat(noisy(lag(u))[::10], 10)) == 100
    assert measured(np.round(lag(u), 1)) == 1000


def test_after_a_change_fits_fall_due_sooner_but_always_at_the_end_of_a_block():
    store = Store.empty(1, 1, 4).extended(np.zeros((5000, 2)), True).with_change()
    dues = []
    for _ in range(1500):
        store = store.extended(np.zeros((1, 2)), False)
        dues.append(store.due)
    dues = np.unique(dues)
    assert dues[:4].tolist() == [4864, 5049, 5056, 5072] and set(range(5120, 6500, BLOCK_ROWS)) <= set(dues)
    assert np.diff(dues)[-1] == 64


def test_rows_keep_their_numbers_when_blocks_are_dropped():
    rows = np.column_stack([np.arange(2000.0), np.zeros(2000)])
    store = Store.empty(1, 1, 4).extended(rows[:1500], True).with_change().extended(rows[1500:], False)
    np.testing.assert_array_equal(store.numbers(), store.all_rows()[0][:, 0])
    assert store.size < 2000 and store.between(1800, 1900)[0][:, 0].tolist() == list(range(1800, 1900))
    record = store.prepared(start=1400)
    assert record.u[record.changes, 0].tolist() == [1499]
