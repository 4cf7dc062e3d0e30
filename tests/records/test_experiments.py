import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import jorsl
from jorsl.records.experiments import as_records
from jorsl.records.signals import Signals

VALUES = np.random.default_rng(0).normal(size=(40, 3))
FRAME = pd.DataFrame(VALUES, columns=["valve", "pump", "level"])
NAMES = ("valve", "pump"), ("level",)
TIMED = FRAME.set_index(pd.date_range("2026-01-01", periods=40, freq="s"))


@pytest.fixture(scope="module")
def model():
    return jorsl.identify(FRAME.valve, FRAME.level, lags=1, learner="optimal-rate")[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda model: jorsl.update(model, FRAME.level, FRAME.valve),
        lambda model: jorsl.update(model, FRAME[["level"]].iloc[0], FRAME[["valve"]].iloc[0]),
        lambda model: jorsl.predict(model, FRAME[["level"]], VALUES[:, 0]),
        lambda model: jorsl.validate(model, VALUES[:, 2], Signals(VALUES[:, :1], ["valve"])),
        lambda model: jorsl.simulate(model, FRAME.level, FRAME.valve[:2]),
        lambda model: jorsl.forecast(model, pl.Series("level", VALUES[:, 2])),
        lambda model: jorsl.identify([FRAME.valve, FRAME.level], [FRAME.level, FRAME.valve]),
    ],
)
def test_named_signals_in_each_others_place_are_refused(model, call):
    with pytest.raises(ValueError, match="u and y may be swapped"):
        call(model)


def test_a_new_model_of_u_from_y_brings_a_warning():
    with pytest.warns(UserWarning, match="u has y1 and y has u1, so they may be swapped"):
        as_records(Signals(VALUES[:, :1], ["y1"]), Signals(VALUES[:, 1:2], ["u1"]))


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (FRAME.valve[:-1], FRAME.level[1:], "disagree, first in row 0: 0 and 1"),
        (TIMED.valve, TIMED.level.shift(freq="s"), "disagree, first in row 0"),
        (FRAME.valve.rename(str), FRAME.level.rename(str)[::-1], "disagree"),
        (TIMED.valve[::-1], TIMED.level[::-1], "index of u runs backward"),
        (
            VALUES[:, 0],
            FRAME.level.iloc[np.r_[:5, 6, 5, 7:40]],
            "index of y runs backward, from 6 to 5 in row 6",
        ),
        (pd.concat([FRAME.valve] * 2), pd.concat([FRAME.level] * 2), "repeats 0 in row 40"),
    ],
)
def test_indexes_that_disagree_run_backward_or_repeat_are_refused(u, y, message):
    with pytest.raises(ValueError, match=message):
        as_records(u, y)


def test_a_free_run_starts_from_the_outputs_of_its_own_first_rows(model):
    assert_array_equal(
        jorsl.simulate(model, TIMED.valve[5:], TIMED.level[5:8]),
        jorsl.simulate(model, VALUES[5:, 0], VALUES[5:8, 2]),
    )
    with pytest.raises(ValueError, match="disagree"):
        jorsl.simulate(model, TIMED.valve[5:], TIMED.level[2:5])


@pytest.mark.parametrize(
    ("u", "y"),
    [
        (pl.DataFrame(FRAME[["pump", "level", "valve"]].to_dict("list")), pl.Series(VALUES[:, 2])),
        (TIMED[["pump", "valve"]], pd.Series(VALUES[:, 2])),
        (FRAME.rename(str), FRAME.rename(str)),
        (Signals(VALUES[:, 1::-1], ["pump", "valve"]), VALUES[:, 2:].tolist()),
    ],
)
def test_columns_are_found_by_name_and_sound_indexes_pass(u, y):
    assert_array_equal(as_records(u, y, *NAMES).experiments, [VALUES])


def test_a_row_of_a_frame_is_found_by_name_whatever_it_is_called():
    row = FRAME.rename(str).iloc[3]
    assert_array_equal(as_records(row, row[["level"]], *NAMES).experiments, [VALUES[3:4]])


@pytest.mark.parametrize(
    "form",
    [
        lambda k, part: part[: 3 + k % 2],
        lambda k, part: pd.Series(part),
    ],
    ids=["of different lengths", "as Series"],
)
def test_many_short_experiments_are_recognised(form):
    u, y = ([form(k, part) for k, part in enumerate(np.split(column, 10))] for column in VALUES.T[:2])
    records = as_records(u, y)
    assert records.is_list and len(records.experiments) == 10
    assert_array_equal(records.experiments[1], VALUES[4:8, :2])


def test_equal_short_vectors_are_rows_only_where_that_is_plain():
    u, y = (np.split(column, 10) for column in VALUES.T[:2])
    with pytest.raises(ValueError, match="rows of 4 channels or experiments of 4 rows"):
        as_records(u, y)
    assert as_records([part[:, None] for part in u], y).is_list
    assert as_records(u, y, ("u1",), ("y1",)).is_list
    assert as_records(VALUES.tolist(), VALUES.tolist()).experiments[0].shape == (40, 6)
    with pytest.warns(UserWarning, match="They are taken as rows"):
        as_records(*[list(np.tile(VALUES, 2))] * 2)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, Signals.copy, lambda a: pickle.loads(pickle.dumps(a))]
)
def test_signals_keep_their_names_in_a_copy(duplicate):
    signals = Signals(VALUES, FRAME.columns)
    copied = duplicate(signals)
    assert copied.names == signals.names and not np.shares_memory(copied, signals)
    assert_array_equal(copied, VALUES)
    assert_array_equal(duplicate(signals.T), VALUES.T)
