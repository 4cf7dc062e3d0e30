"""A live stream: its clock, its later headers, its changes, a file that is refused, and a start from nothing."""

import datetime
import json
import os
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jorsl
from jorsl.cli import main
from jorsl.cli.stream import checkpoints, held_rows
from jorsl.files import atomic
from tests.data import assert_trees_close, changing, levels, noisy

U = levels(1000)
Y = noisy(changing(U, 600, gain=1.0))
CHEAP = {"lags": 1, "learner": "optimal-rate"}
NEW = "--new", "--inputs", "valve", "--outputs", "level", "--learner", "optimal-rate"
RANGES = "--range", "valve=-1:1", "--range", "level=-2:2"
MIDNIGHT = datetime.datetime(2025, 3, 1) - datetime.timedelta(seconds=100)


def log(times, first=100, u=U, y=Y, header="time,valve,level"):
    rows = zip(times, u[first:].tolist(), y[first:].tolist(), strict=False)
    return "".join(
        [header and header + "\n", *(f"{time},{one_u!r},{one_y!r}\n" for time, one_u, one_y in rows)]
    )


def stamps(seconds, form="%Y-%m-%d %H:%M:%S"):
    return [(MIDNIGHT + datetime.timedelta(seconds=float(one))).strftime(form) for one in seconds]


def start(dt=10.0):
    return jorsl.identify(pd.Series(U[:100], name="valve"), pd.Series(Y[:100], name="level"), dt=dt, **CHEAP)[
        0
    ]


class Outcome(NamedTuple):
    code: int
    model: jorsl.Model | None
    out: list[str]
    err: str


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.npz"


@pytest.fixture
def stream(path, monkeypatch, capsys):
    monkeypatch.setattr(atomic, "RETRY_PAUSES", (0, 0))

    def stream(text, *flags, dt=10.0):
        if "--new" not in flags and not path.exists():
            jorsl.save(path, start(dt))
        path.with_name("rows").write_text(text)
        with open(path.with_name("rows")) as rows:
            monkeypatch.setattr(sys, "stdin", rows)
            code = main(["stream", str(path), *flags])
        out, err = capsys.readouterr()
        return Outcome(code, jorsl.load(path) if path.exists() else None, out.splitlines(), err)

    return stream


STEPS = np.arange(60)
JITTER = np.random.default_rng(0).uniform(-1.5, 1.5, 60)


@pytest.mark.parametrize(
    ("text", "flags", "dt"),
    [
        (log(10 * STEPS), [], 10),
        (log(10 * STEPS + JITTER), [], 10),
        (log(10_000 * STEPS, header="time (ms),valve,level"), [], 10),
        (log(stamps(10 * STEPS)), [], 10),
        (log(stamps(10 * STEPS, "%H:%M:%S")), [], 10),
        (log(stamps(10 * STEPS, "%d/%m/%Y %H:%M:%S")), [], 10),
        (log(stamps(0.9 + 0.25 * STEPS)), [], 0.25),
        (log(stamps(35 + 10 * STEPS, "%Y-%m-%d %H:%M")), [], 10),
        (log(["", *(10 * STEPS[1:30]), "?", *(10 * STEPS[31:])]), [], 10),
        (log(np.round(45_000 + STEPS / 8640, 6)), [], 10),
        (log(45_000 + 0.001 * (10 * STEPS + JITTER)), [], 0.01),
        (
            log(10 * STEPS[:30])
            + log(stamps(10 * STEPS[30:], "%Y-%m-%d,%X"), 130, header="date,time,valve,level"),
            [],
            10,
        ),
        (log(60 * STEPS), ["--time", "none"], 10),
        (log(60 * STEPS), [], None),
        (log(10 * STEPS[:30]) + log(10 * STEPS[30:], first=130), [], 10),
    ],
    ids=lambda value: value[17:45] if isinstance(value, str) else "",
)
def test_rows_on_time_are_learned_without_a_word(stream, text, flags, dt):
    code, model, _, err = stream(text, *flags, dt=dt)
    assert (code, err) == (0, "")
    assert_trees_close(model.state, jorsl.update(start(), U[100:160], Y[100:160])[0].state, atol=0)


@pytest.mark.parametrize(
    ("text", "flags", "dt", "message"),
    [
        (log(60 * STEPS), [], 10, "rows are 60 s apart, but the model's sample time is 10 s"),
        (log(60 * STEPS[:2]), [], 10, "rows are 60 s apart"),
        (log(stamps(60 * STEPS)), [], 10, "rows are 60 s apart"),
        (log(stamps(60 * STEPS), header=""), ["--inputs", "2", "--outputs", "3"], 10, "rows are 60 s apart"),
        (log(60 * STEPS, header="when,valve,level"), ["--time", "when"], 10, "rows are 60 s apart"),
        (log(12 * STEPS), [], 10, "rows are 12 s apart"),
        (log(stamps(0.5 * STEPS)), [], 10, "rows are 0.5 s apart"),
        (log(stamps(-10 * STEPS)), [], 10, "newest first"),
        (log(-10 * STEPS), [], None, "newest first"),
    ],
)
def test_rows_of_another_pace_leave_the_model_as_it_was(stream, text, flags, dt, message):
    code, model, _, err = stream(text, "--every", "0", *flags, dt=dt)
    assert (code, model.samples) == (1, 100) and message in err.splitlines()[-1]


def test_a_pace_that_goes_wrong_later_keeps_the_rows_before(stream):
    code, model, _, err = stream(log(np.r_[10 * STEPS, 591 + STEPS]), "--every", "0")
    assert (code, model.samples) == (1, 160) and "rows are 1 s apart" in err


@pytest.mark.parametrize(
    ("jump", "words"), [(86_400, "a gap of 86410 s"), (-3600, "the clock goes back by 3590 s")]
)
@pytest.mark.parametrize("row", [1, 30])
def test_a_long_gap_or_a_step_back_starts_a_new_experiment(stream, jump, words, row):
    code, model, out, err = stream(log(stamps(10 * STEPS + jump * (row <= STEPS))))
    assert (code, len(out), out[row]) == (0, 60, "nan")
    assert err.startswith(f"jorsl: line {row + 2}: {words}") and err.count("\n") == 1
    expected, _ = jorsl.update(start(), U[100 : 100 + row], Y[100 : 100 + row])
    expected, _ = jorsl.update(expected, [U[100 + row : 160]], [Y[100 + row : 160]])
    assert_trees_close(model.state, expected.state, atol=0)


def test_a_short_gap_is_filled_with_missing_rows_that_get_no_answer(stream):
    code, model, out, err = stream(log(10 * STEPS + 20 * (STEPS >= 30)))
    assert (code, len(out), model.samples) == (0, 60, 162) and "rows taken as missing: 2" in err
    u, y = (np.insert(signal[100:160], [30, 30], np.nan) for signal in (U, Y))
    assert_trees_close(model.state, jorsl.update(start(), u, y)[0].state, atol=0)


@pytest.mark.parametrize(
    ("later", "flags", "kept"),
    [
        (log(STEPS, header="time,fan,temperature"), [], 130),
        (log(STEPS, header="time,fan,temperature"), ["--inputs", "2", "--outputs", "3"], 130),
        ("time,fan,speed,temperature\n300,1,2,3\n310,1,2,3\n", [], 131),
    ],
)
def test_a_later_header_with_other_names_stops_the_stream_and_keeps_what_came_before(
    stream, later, flags, kept
):
    code, model, _, err = stream(log(10 * STEPS[:30]) + later, *flags)
    assert (code, model.samples) == (1, kept) and "line 32 is a header with other columns" in err


@pytest.mark.parametrize(
    "line", ["sensor was reset", "Warning,sensor reset", "oops,oops,oops", "300,left,right"]
)
def test_a_message_among_the_rows_is_only_a_bad_line(stream, line):
    code, model, *_ = stream(log(10 * STEPS[:30]) + line + "\n" + log(10 * STEPS[31:], first=131, header=""))
    assert (code, model.samples) == (0, 160)


def test_a_row_of_totals_is_not_learned(stream):
    _, _, out, err = stream(log(10 * STEPS) + "Total,1.5,2.5\n", "--json")
    assert json.loads(out[-1])["status"] == "missing" and "line 62: 'Total' is no time" in err


def test_a_repeated_header_over_numbered_columns_is_no_row_and_stated_codes_are_missing(stream):
    text = log(10 * STEPS[:30]) + "time,valve,level\n300,0.5,-7\n310,0.5,OVER\n"
    code, model, out, err = stream(text, "--inputs", "2", "--outputs", "3", "--missing", "-7,over", "--json")
    assert (code, model.samples, err) == (0, 132, "")
    assert [json.loads(line)["status"] for line in out[-3:]] == ["ok", "missing", "missing"]


def test_a_change_is_told_at_its_alarm_and_again_once_it_is_explained(stream):
    code, model, out, err = stream(log(10 * np.arange(900)), "--json")
    (change,) = model.changes
    told = {
        100 + row: answer["changes"] for row, answer in enumerate(map(json.loads, out)) if answer["changes"]
    }
    assert code == 0 and list(told) == [change.found_at, change.found_at + 150]
    (alarm,), (explained,) = told.values()
    assert alarm | {"sentence": change.sentence} == explained == change.to_dict()
    assert err.splitlines() == [f"jorsl: {one['sentence']}" for one in (alarm, explained)]
    assert "too few rows" in alarm["sentence"] and "fell from 2.0 to 1.0" in explained["sentence"]


def refusing(monkeypatch, is_refused):
    """Makes `os.replace` refuse the model's file on those of its calls, from 0, for which `is_refused` holds."""
    replace = os.replace
    calls = iter(range(10**6))

    def sometimes(source, target):
        if os.path.basename(target) == "plant.npz" and is_refused(next(calls)):
            raise PermissionError(13, "Access is denied", str(source))
        replace(source, target)

    monkeypatch.setattr(os, "replace", sometimes)


@pytest.mark.parametrize(
    ("every", "refused", "lines"), [("0", {5}, 0), ("0", range(5, 30), 2), ("99", range(8), 0)]
)
def test_a_file_that_is_refused_for_a_while_loses_nothing(stream, path, monkeypatch, every, refused, lines):
    jorsl.save(path, start())
    refusing(monkeypatch, refused.__contains__)
    code, model, _, err = stream(log(10 * STEPS), "--every", every)
    assert (code, model.samples, err.count(str(path)), err.count("\n")) == (0, 160, lines, lines)


def test_one_that_stays_refused_is_named_and_the_model_is_saved_beside_it(stream, path, monkeypatch):
    jorsl.save(path, start())
    monkeypatch.setattr(checkpoints, "LAST_TRIES", 2)
    refusing(monkeypatch, lambda _: True)
    code, model, _, err = stream(log(10 * STEPS))
    spare = path.with_name("plant.unsaved-160.npz")
    assert (code, model.samples, jorsl.load(spare).samples) == (1, 100, 160)
    assert err == f"jorsl: error: {path}: Access is denied; the model is in {spare} instead\n"


def test_a_closed_input_gets_a_message(path, monkeypatch, capsys):
    jorsl.save(path, start())
    monkeypatch.setattr(sys, "stdin", None)
    assert main(["stream", str(path)]) == 1 and "standard input is closed" in capsys.readouterr().err


def test_a_new_model_holds_its_first_rows_and_then_is_what_identify_gives(stream):
    text = log(stamps(10 * np.arange(300)), first=0, header="time,Valve (%),Level (m)")
    code, model, out, _ = stream(text, *NEW, "--seed", "3", "--json")
    answers = [json.loads(line) for line in out]
    assert code == 0 and [answer["status"] for answer in answers] == ["held"] * 200 + ["ok"] * 100
    assert answers[0] == {**answers[0], "prediction": {"Level (m)": None}, "std": {"Level (m)": None}}
    assert (model.inputs, model.outputs, model.dt) == (("Valve (%)",), ("Level (m)",), 10)
    expected, _ = jorsl.identify(U[:200], Y[:200], learner="optimal-rate", seed=3)
    assert_trees_close(model.state, jorsl.update(expected, U[200:300], Y[200:300])[0].state, atol=0)


IDLE_U = np.where(np.arange(1000) < 250, 0, U)
IDLE = {"u": IDLE_U, "y": noisy(changing(IDLE_U, 1000)), "first": 0}


@pytest.mark.parametrize(
    ("flags", "held", "words"),
    [
        (["--lags", "1"], 360, "holding the rows until valve has moved"),
        (["--lags", "1", "--range", "valve=-1:1"], 360, "holding the rows until level has moved"),
        ([*RANGES], 200, "lags were chosen before any input moved"),
        (["--lags", "1", *RANGES, "--dt", "10"], 0, "from 0 rows"),
        (["--lags", "1", *RANGES], 10, "from 10 rows"),
    ],
)
def test_it_waits_for_each_channel_to_move_unless_its_range_is_stated(stream, flags, held, words):
    code, model, out, err = stream(log(10 * np.arange(400), **IDLE), *NEW, *flags, "--json")
    assert (code, model.samples, model.dt, sum('"held"' in line for line in out)) == (0, 400, 10, held)
    assert words in err and (model.scaling.spread[0] == 1) == ("--range" in flags)


@pytest.mark.parametrize("most", [50, 10_000])
def test_rows_that_are_still_held_at_the_limit_or_the_end_make_a_model_with_a_warning(
    stream, monkeypatch, most
):
    monkeypatch.setattr(held_rows, "MOST_ROWS", most)
    rows = "".join(f"0,{y}\n" for y in IDLE["y"][:60])
    code, model, out, err = stream(rows, *NEW, "--lags", "1")
    assert (code, model.samples, model.dt, out.count("nan")) == (0, 60, None, min(most, 60))
    assert "scaling is a guess, as valve did not move" in err


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("", NEW, "no rows came"),
        (log(-10 * STEPS), NEW, "newest first"),
        (log(60 * STEPS), [*NEW, "--dt", "10"], "rows are 60 s apart"),
        (log(60 * STEPS), [*NEW, "--dt", "10", "--lags", "1", *RANGES], "rows are 60 s apart"),
        (log(STEPS, header="time,fan,level"), NEW, "no column 'valve'"),
        (log(STEPS, header=""), NEW, "expected 2 values but found 3"),
        (log(STEPS), [*NEW, "--range", "fan=0:1"], "--range names 'fan'"),
        (log(STEPS), [*NEW, "--save", "other.npz"], "--save cannot be used"),
        (log(STEPS), ["--new", "--outputs", "level"], "--new needs the columns"),
        (log(STEPS), ["--new", "--inputs", "level", "--outputs", "level"], "chosen twice"),
    ],
)
def test_a_bad_start_makes_no_file(stream, text, flags, message):
    code, model, _, err = stream(text, *flags, "--every", "0")
    assert (code, model) == (1, None) and message in err.splitlines()[-1]


def test_the_flags_of_a_new_model_are_refused_without_new(stream):
    assert "--lags goes with --new alone" in stream("", "--lags", "2").err


def test_new_overwrites_no_file_not_even_one_that_appears_meanwhile(stream, path, monkeypatch):
    model = held_rows.HeldRows.model
    monkeypatch.setattr(held_rows.HeldRows, "model", lambda self: (jorsl.save(path, start()), model(self))[1])
    meanwhile = stream(log(10 * STEPS), *NEW, "--lags", "1")
    assert (meanwhile.code, meanwhile.model.samples) == (1, 100) and "plant.unsaved-60.npz" in meanwhile.err
    again = stream(log(10 * STEPS), *NEW)
    assert (again.code, again.model.samples, again.out) == (1, 100, []) and "overwrites no file" in again.err
