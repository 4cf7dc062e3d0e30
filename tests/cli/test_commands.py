import io
import json
import signal
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jorsl
from jorsl.cli import main
from tests.data import rms, siso

U, Y = siso(300)
Y += 0.3 * np.random.default_rng(1).normal(size=Y.shape)  # biases a one-step fit, which refining mends


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame({"Höhe (m)": Y[:, 0], "valve, main": U[:, 0]})
    frame[:200].to_csv("first.csv", index=False)
    frame[200:].to_csv("second.csv", index=False)


IDENTIFY = [
    "identify",
    "first.csv",
    "--inputs",
    '"valve, main"',
    "--outputs",
    "1",
    "--lags",
    "2",
    "--learner",
    "linear",
    "--out",
    "run",
]


def test_identify_resume_and_validate_give_the_librarys_results(capsys):
    model, trace = jorsl.identify(U[:200], Y[:200], lags=2, learner="linear")
    assert main([*IDENTIFY, "--json"]) == 0
    expected = {"rmse": rms(trace.error[20:]), "last_value_rmse": rms(Y[20:200] - Y[19:199])}
    printed = json.loads(capsys.readouterr().out)
    cut = printed["free_run_from"]
    midway, _ = jorsl.identify(U[:cut], Y[:cut], lags=2, learner="linear", scaling=model.scaling)
    free = rms((jorsl.simulate(midway, U[:200], Y[:cut]) - Y[:200])[cut:])
    expected |= {"free_run_rmse": free, "free_run_fit": 100 * (1 - free / Y[cut:200].std())}
    assert 120 < cut < 160 and printed["outputs"] == {"Höhe (m)": pytest.approx(expected)}
    assert jorsl.load("run/model.npz").inputs == ("valve, main",)

    assert main(["validate", "run/model.npz", "second.csv", "--json", "--out", "run"]) == 0
    found = json.loads(capsys.readouterr().out)["outputs"]["Höhe (m)"]
    assert found["free_run"]["rmse"] == jorsl.validate(model, U[200:], Y[200:])["y1"].free_run.rmse

    assert main(["identify", "second.csv", "--resume", "run/model.npz", "--out", "run"]) == 0
    assert "last value's RMSE" in capsys.readouterr().out
    written = pd.read_csv("run/predictions.csv", converters={"Höhe (m)_predicted": float})
    np.testing.assert_array_equal(
        written[["Höhe (m)_predicted"]], jorsl.update(model, U[200:], Y[200:])[1].prediction
    )


def test_refine_is_saved_with_the_other_files(tmp_path):
    assert main([*IDENTIFY, "--learner", "optimal-rate", "--refine"]) == 0
    assert {path.name for path in (tmp_path / "run").iterdir()} == {
        "model.npz",
        "predictions.csv",
        "report.png",
    }
    plain = jorsl.identify(U[:200], Y[:200], lags=2, learner="optimal-rate")[0]
    before, after = (
        rms(jorsl.simulate(one, U[:200], Y[:2]) - Y[:200]) for one in (plain, jorsl.load("run/model.npz"))
    )
    assert after < before


def test_show_prints_and_draws_the_linear_system(capsys, tmp_path):
    jorsl.save("model.npz", model := jorsl.identify(U[:200], Y[:200], lags=2, learner="linear")[0])
    assert main(["show", "model.npz", "--out", "run"]) == 0
    printed = capsys.readouterr().out
    assert f"\n\n{model}\n\n" in printed and f"\n\n{jorsl.linearize(model)}\n" in printed
    assert (tmp_path / "run" / "model.png").read_bytes().startswith(b"\x89PNG")
    assert main(["show", "model.npz", "--at", "-0.5", "--order", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["linear"]["A"] == jorsl.linearize(model, -0.5, 1).A.tolist()

    jorsl.save("model.npz", model := jorsl.identify(None, Y, lags=2, learner="optimal-rate")[0])
    assert main(["show", "model.npz"]) == 0 and capsys.readouterr().out == f"{model}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["identify", "absent.csv", "--out", "run"], "absent.csv: No such file"),
        (["identify", "first.csv", "--out", "run"], "Höhe (m)"),
        ([*IDENTIFY, "--lags", "two"], "expected a number from 1"),
        ([*IDENTIFY, "--lags", "2,1/2,1"], "nb has 2 entries"),
        ([*IDENTIFY, "--lags", "500"], "needs at least 501 rows"),
        ([*IDENTIFY, "--out", "second.csv/run"], "is a file"),
        ([*IDENTIFY, "--resume", "model.npz"], "--lags cannot be used with --resume"),
        (["identify", "predictions.csv", "--out", "."], "would be overwritten"),
        (["validate", "first.csv", "second.csv"], "not a jorsl model"),
        (["show", "first.csv", "--out", "run"], "not a jorsl model"),
        (["show", "absent.npz", "--at", "high"], "a number for each input"),
        (["stream", "absent.npz"], "No such file"),
        ([], "COMMAND"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, capsys, tmp_path):
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(main(arguments))
    out, err = capsys.readouterr()
    assert stop.value.code and not out and err.count("\n") == 1 and message in err
    assert not (tmp_path / "run").exists()


def test_a_table_on_a_pipe_is_utf_8_whatever_the_console_is(monkeypatch):
    model, _ = jorsl.identify(U[:20], pd.Series(Y[:20, 0], name="η"), lags=1, learner="optimal-rate")
    jorsl.save("model.npz", model)
    pd.DataFrame({"u1": U[:5, 0]}).to_csv("plan.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(pipe := io.BytesIO(), "cp1252"))
    assert main(["simulate", "model.npz", "plan.csv"]) == 0
    assert pipe.getvalue().decode().startswith("η_simulated,")


def test_an_interrupt_before_the_command_has_begun_gives_no_traceback(monkeypatch, capsys):
    # The handler is called directly, since a suite that runs in the background ignores the signal.
    monkeypatch.setattr(jorsl.cli, "parse", lambda _: signal.default_int_handler(signal.SIGINT, None))
    assert main(["show", "model.npz"]) == 130 and capsys.readouterr().err == "jorsl: interrupted\n"


@pytest.mark.parametrize(
    ("above", "first_name", "flags", "said"),
    [
        ("", "time", [], "2 s, from the column 'time'"),
        ("", "time", ["--time-unit", "ms"], "0.002 s, from the column 'time'"),
        ("", "time", ["--dt", "4"], "4 s, from --dt"),
        ("Ts,0.5\n", "count", [], "0.5 s, from a setting in the file"),
        ("", "count", [], "unknown, as no clock was found"),
    ],
)
def test_the_sample_time_is_printed_with_its_source(capsys, above, first_name, flags, said):
    jorsl.save("model.npz", jorsl.identify(U[:20], Y[:20], lags=1, learner="optimal-rate")[0])
    table = pd.DataFrame({first_name: 2 * np.arange(9), "u1": U[:9, 0], "note": 0}).to_csv(index=False)
    Path("plan.csv").write_text(above + table)
    assert main(["simulate", "model.npz", "plan.csv", "--out", "run.csv", *flags]) == 0
    assert f"sample time of the data: {said}" in capsys.readouterr().out
