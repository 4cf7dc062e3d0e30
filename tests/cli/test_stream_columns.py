"""Which column is which, and what happens when the rows cannot be the model's."""

import sys

import numpy as np
import pandas as pd
import pytest

import jorsl
from jorsl.cli import main
from tests.data import assert_trees_close, siso

U, Y = siso(130)
U, Y = 0.5 + U / 2, 20 + Y
ROWS = [{"t": t, "u": u, "y": y} for t, (u, y) in enumerate(np.hstack([U, Y])[100:].tolist())]


def lines(form, rows=ROWS):
    return "".join(form.format(**row) + "\n" for row in rows)


@pytest.fixture
def stream(tmp_path, monkeypatch, capsys):
    """Gives the exit code, the model that is left, and what was printed."""

    def stream(text, *flags, names=("valve (%)", "Höhe (m)"), encoding="utf-8"):
        u, y = (pd.Series(side[:100, 0], name=name) for side, name in zip((U, Y), names, strict=True))
        jorsl.save(path := tmp_path / "model.npz", jorsl.identify(u, y, lags=1, learner="optimal-rate")[0])
        (tmp_path / "rows").write_bytes(text.encode(encoding))
        with open(tmp_path / "rows") as rows:
            monkeypatch.setattr(sys, "stdin", rows)
            code = main(["stream", str(path), "--every", "0", *flags])
        return code, jorsl.load(path), capsys.readouterr()

    return stream


@pytest.mark.parametrize(
    ("text", "flags", "options"),
    [
        ("höhe,valve\n" + lines("{y},{u}"), [], {}),
        ("Report,\n,\nhöhe,valve\n" + lines("{y},{u}"), [], {}),
        ("time;Höhe (m);valve (%)\n" + lines("{t};{y};{u}"), [], {"encoding": "cp1252"}),
        ("Höhe (m)\tvalve (%)\r\n" + lines("{y}\t{u}\r"), [], {"encoding": "utf-16"}),
        ("Tank 3, run 2\nRate,10\ntime,Höhe,valve\ns,m,%\n" + lines("12:00:{t:02},{y},{u}"), [], {}),
        ("t,level,opening\n" + lines("{t},{y},{u}"), ["--inputs", "opening", "--outputs", "level"], {}),
        ("t,level,opening\n" + lines("{t},{y},{u}"), ["--inputs", "3", "--outputs", "2"], {}),
        (lines("{t},{y},{u},auto"), ["--inputs", "3", "--outputs", "2"], {}),
        (lines("{t},{y},{u}"), [], {"names": ("column 3", "column 2")}),
        ("time,102,101\n" + lines("{t},{y},{u}"), [], {"names": ("101", "102")}),
        ("valve,level\n" + lines("{u},{y}"), [], {"names": (None, None)}),
        (lines("{u},{y}", ROWS[:9]) + "Höhe,valve\n" + lines("{y},{u}", ROWS[9:]), [], {}),
    ],
)
def test_columns_are_found_as_read_finds_them(stream, text, flags, options):
    _, expected, clean = stream(lines("{u},{y}"))
    code, model, printed = stream(text, *flags, **options)
    assert (code, model.samples, printed.out) == (0, 130, clean.out)
    assert_trees_close(model.state, expected.state, atol=0)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (lines("{t},{u},{y}"), [], "expected 2 values but found 3"),
        (lines("{t},{u},{y}", ROWS[:1]), [], "expected 2 values but found 3"),
        (lines("{y},{u}"), [], "far better as Höhe (m), valve (%)"),
        (lines("{y},{u}", ROWS[:2]), [], "far better"),
        ("0.5,20\n" + lines("{y},{u}"), [], "far better"),
        (lines("{t},{y},{u}"), ["--inputs", "2", "--outputs", "3"], "far better"),
        ("opening,level\n" + lines("{u},{y}"), [], "no column 'valve (%)'"),
        ("valve (%),Höhe (cm)\n" + lines("{u},{y}"), [], "no column 'Höhe (m)'"),
        (lines("{u},{y}"), ["--inputs", "opening"], "the rows have no header"),
        (lines("{u},{y}"), ["--inputs", "1,2"], "--inputs gives 2 columns but the model has 1"),
        (lines("{u},{y}"), ["--encoding", "klingon"], "unknown encoding"),
    ],
)
def test_rows_that_cannot_be_the_models_leave_it_as_it_was(stream, text, flags, message):
    _, start, _ = stream("")
    code, model, printed = stream(text, *flags)
    assert (code, model.samples) == (1, 100) and message in printed.err.splitlines()[-1]
    assert_trees_close(model.state, start.state, atol=0)


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("3\n" + lines("{u},{y}"), []),
        ("-9999,-9999\n" * 5 + lines("{u},{y}"), []),
        ("20,0\n" + lines("{u},{y}"), []),
        (lines("{u},9{y}"), []),
        (lines("{y},{u}"), ["--trust-order"]),
        ("valve,Höhe\n" + lines("{y},{u}"), []),
    ],
    ids=["cut line", "error codes", "one glitch", "new level", "trusted", "named"],
)
def test_odd_first_rows_that_may_be_the_models_are_learned(stream, text, flags):
    code, model, printed = stream(text, *flags)
    assert code == 0 and model.samples == 100 + len(printed.out.splitlines()) >= 130
