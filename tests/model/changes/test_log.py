"""A model's list of changes: its rows and sentences, in chunks and through files."""

import dataclasses
import itertools
import re

import numpy as np
import pandas as pd
import pytest

import jorsl
from jorsl.model.changes import compare, log
from tests.data import changing, lag, levels, noisy

AT = 700
U = levels(1400)
HALVED = noisy(changing(U, AT, gain=1.0))
SCALING = jorsl.Scaling.from_ranges((-1, 1), (-2, 2))


def identified(u, y, **options):
    u, y = pd.Series(u, name="valve"), pd.Series(y, name="level")
    return jorsl.identify(u, y, lags=4, learner="linear", scaling=SCALING, **options)[0]


@pytest.fixture(scope="module")
def halved():
    return identified(U, HALVED)


def test_a_change_has_its_rows_and_its_output_and_is_in_the_notes(halved):
    (change,) = halved.changes
    assert (
        abs(change.row - AT) <= 10 and change.row <= change.found_at <= AT + 20 and change.output == "level"
    )
    assert str(change) == change.sentence == halved.notes[-1]
    assert change.sentence == (
        f"level changed at about row {change.row} (found at row {change.found_at}): "
        "the gain from valve to level fell from 2.0 to 1.0"
    )


RESTING = np.where(np.arange(1400) < 500, U, 0.5)


@pytest.mark.parametrize(
    ("u", "y", "clause"),
    [
        (U, changing(U, AT, pole=0.95), r"the time constant from valve to level rose from 9[456] to 19\d s"),
        (U, changing(U, AT, delay=4), r"the dead time from valve to level rose from 0 to (29|30) s"),
        (U, -changing(U, AT, gain=3.0), r"the gain from valve to level went from -2\.0 to -3\.0"),
        (
            U,
            lag(U) - 0.3 * (np.arange(1400) >= AT),
            r"its level fell by 0\.30, while its response .* as it was",
        ),
        (
            RESTING,
            changing(RESTING, AT, gain=3.0),
            r"its level rose by 0\.50, but the inputs have not moved .*",
        ),
        (U, np.where(np.arange(1400) < AT, lag(U**2), lag(U**4)), "the rows about it do not settle how"),
    ],
    ids=["lag", "dead time", "negative gain", "level", "gain at rest", "nonlinear"],
)
def test_the_sentence_says_what_the_rows_settle_and_no_more(u, y, clause):
    change = identified(u, noisy(y), dt=10).changes[0]
    assert re.fullmatch(clause, change.sentence.partition(": ")[2])


@pytest.mark.parametrize(
    "y",
    [noisy(lag(U), 0.2), noisy(lag(U) + (np.arange(1400) >= AT) * (1 + np.sin(np.arange(1400))))],
    ids=["only noise", "more than a shift"],
)
def test_a_difference_that_noise_explains_or_that_is_no_mere_shift_is_not_named(halved, y):
    rows = SCALING.scaled(np.column_stack([U, y]))[AT - 300 : AT + 150]
    sides = compare.Sides(halved._plant, rows, np.arange(450) == 0, before=300, after=150)
    assert compare.what_changed(sides, "level") == compare.UNSETTLED


def test_chunks_and_files_change_no_alarm_no_sentence_and_no_run(halved, tmp_path):
    found_at = halved.changes[0].found_at
    cuts = [300, AT + 2, found_at, found_at + 1, found_at + 149, found_at + 150, found_at + 200, 1400]
    model = identified(U[:300], HALVED[:300])
    told = []
    for start, stop in itertools.pairwise(cuts):
        model, trace = jorsl.update(model, U[start:stop], HALVED[start:stop])
        assert (trace.first_row, len(trace.changes)) == (start, start <= found_at < stop)
        jorsl.files.models.checkpoint(tmp_path / "model.npz", model)
        model = jorsl.load(tmp_path / "model.npz")
        told.append(["gain" in change.sentence for change in model.changes])
    assert told == [[], [], [False], [False], [True], [True], [True]]
    assert [change.to_dict() for change in model.changes] == [change.to_dict() for change in halved.changes]
    np.testing.assert_array_equal(jorsl.forecast(model, U[:30]), jorsl.forecast(halved, U[:30]))


def test_a_sentence_is_fitted_only_when_it_is_asked_for_and_is_then_saved_as_words(tmp_path, monkeypatch):
    model = identified(U, HALVED)
    with monkeypatch.context() as patch:
        patch.setattr(compare, "explain", None)
        jorsl.files.models.checkpoint(tmp_path / "rows.npz", model)
    sentence = model.changes[0].sentence
    jorsl.files.models.checkpoint(tmp_path / "words.npz", model)
    assert jorsl.load(tmp_path / "rows.npz").changes[0].sentence == sentence
    monkeypatch.setattr(compare, "explain", None)
    assert jorsl.load(tmp_path / "words.npz").changes[0].sentence == sentence


def test_each_change_is_told_by_the_rows_up_to_the_next_and_only_the_latest_are_kept(monkeypatch):
    monkeypatch.setattr(log, "MAX_CHANGES", 4)
    u = levels(2500)
    gains = np.repeat([2.0, 1, 2, 3, 1.5, 3], [500, 400, 400, 400, 400, 400])
    model = identified(u, noisy(lag(gains * u, gain=1.0)))
    first, second, *_ = model.changes
    assert first.grounds.after == second.row - first.found_at
    moves = [re.search(r"from (\S+) to (\S+)$", change.sentence).groups() for change in model.changes]
    assert np.array(moves, float).tolist() == [[1, 2], [2, 3], [3, 1.5], [1.5, 3]]
    assert model.notes[-4].endswith("lists: 1") and model.notes[-1] == model.changes[-1].sentence


def test_a_store_that_began_later_than_the_stream_gives_the_same_sentence(halved):
    model = identified(U[:300], HALVED[:300])
    model, _ = jorsl.update(dataclasses.replace(model, samples=5300), U[300:], HALVED[300:])
    (change,) = model.changes
    assert change.found_at == halved.changes[0].found_at + 5000 and change.sentence.endswith("2.0 to 1.0")
