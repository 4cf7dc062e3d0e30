import io
import json
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from jorsl.cli import main
from tests.data import rms, siso

U, Y = siso(300)
TIMES = pd.date_range("2025-02-27 23:00", periods=300, freq="30s")
FRAME = pd.DataFrame({"when": TIMES, "=valve": U[:, 0], "level": Y[:, 0]})
COLUMNS = ["--inputs", "=valve", "--outputs", "level"]
SETTINGS = {"lags": 2, "learner": "gauss-newton"}
LEARN = ["--lags", "2", "--learner", "gauss-newton", "--out", "run"]


@pytest.fixture(autouse=True)
def logs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("log.csv", index=False)


@pytest.fixture
def run(capsys):
    def printed(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return printed


@pytest.fixture
def model():
    model, _ = jorsl.identify(FRAME[["=valve"]][:200], FRAME[["level"]][:200], dt=30, **SETTINGS)
    jorsl.save("model.npz", model)
    return model


def table(path):
    return pd.read_csv(path, float_precision="round_trip")


def test_holdout_learns_the_start_of_a_stretch_and_validates_on_its_end(run):
    found = run("identify", "log.csv", *COLUMNS, *LEARN, "--rows", "-250:-50", "--holdout", "0.3")
    model, trace = jorsl.identify(U[50:190], Y[50:190], **SETTINGS)
    assert (found["samples"], found["dt"], found["files"][-1][-14:]) == (140, 30, "validation.png")
    expected = jorsl.validate(model, U[190:250], Y[190:250])["y1"].free_run.rmse
    assert found["validation"]["outputs"]["level"]["free_run"]["rmse"] == pytest.approx(expected)
    written = table("run/predictions.csv")
    assert list(written) == ["level", "level_predicted", "level_std", "status", "time", "'=valve"]
    assert_array_equal(pd.to_datetime(written["time"]), TIMES[50:190])
    assert_allclose(written[["level_predicted", "'=valve"]], np.hstack([trace.prediction, U[50:190]]))


def test_several_files_are_separate_experiments(run):
    parts = [slice(0, 150), slice(170, 240), slice(250, 300)]
    for k, part in enumerate(parts):
        FRAME[part].to_csv(f"{k}.csv", index=False)
    found = run("identify", "0.csv", "1.csv", "2.csv", *COLUMNS, *LEARN)
    u, y = ([side[part] for part in parts] for side in (U, Y))
    model, traces = jorsl.identify(u, y, **SETTINGS)
    written = table("run/predictions.csv")
    assert_allclose(written[["level_predicted"]], np.concatenate([trace.prediction for trace in traces]))
    assert_array_equal(written["experiment"], np.repeat([1, 2, 3], [150, 70, 50]))

    cut = found["free_run_from"] - 150
    midway, _ = jorsl.identify([u[0], u[1][:cut]], [y[0], y[1][:cut]], scaling=model.scaling, **SETTINGS)
    errors = [(jorsl.simulate(midway, u[k], y[k][:given]) - y[k])[given:] for k, given in ((1, cut), (2, 2))]
    assert found["outputs"]["level"]["free_run_rmse"] == pytest.approx(rms(np.concatenate(errors)))
    judged = run("validate", "run/model.npz", "0.csv", "1.csv", "2.csv", "--out", "run")["outputs"]["level"]
    assert judged["free_run"]["rmse"] == pytest.approx(jorsl.validate(model, u, y)["y1"].free_run.rmse)


def test_the_options_of_read_are_flags(run):
    odd = FRAME.assign(
        when=TIMES.strftime("%d/%m/%Y %H:%M:%S"), level=np.where(np.arange(300) == 9, -999, Y[:, 0])
    )
    odd.assign(time=0).to_csv("odd.csv", index=False, header=False)
    flags = "--header none --inputs 2 --outputs 3 --time 1 --dayfirst --dt 60 --missing -9999,-999".split()  # noqa: SIM905
    assert run("identify", "odd.csv", *flags, *LEARN)["dt"] == 60
    assert_allclose(table("run/predictions.csv")["column 3"][4:6], [Y[7:9].mean(), Y[10, 0]])


def test_with_no_usable_names_the_error_has_a_command_that_works(capsys):
    FRAME.rename(columns={"level": "it's, high"}).to_csv("my log.csv")
    assert main(["identify", "my log.csv", *LEARN]) == 1
    assert main(shlex.split(capsys.readouterr().err.partition("For example: jorsl")[2])) == 0
    model = jorsl.load("run/model.npz")
    assert (model.inputs, model.outputs) == (("=valve",), ("it's, high",))


def test_simulate_carries_on_from_the_stream_if_there_are_only_inputs(model, capsys):
    FRAME[200:].drop(columns="level").to_csv("plan.csv", index=False)
    assert main(["simulate", "model.npz", "plan.csv"]) == 0
    written = table(io.StringIO(capsys.readouterr().out))
    assert list(written) == ["level_simulated", "level_std", "time", "'=valve"]
    assert_array_equal(written.iloc[:, :2], np.hstack(jorsl.forecast(model, U[200:], return_std=True)))


@pytest.mark.parametrize(("measured", "given", "out"), [(300, 2, "run"), (10, 10, "run/simulation.csv")])
def test_simulate_starts_from_the_files_own_outputs(model, run, measured, given, out):
    FRAME.assign(level=FRAME["level"][:measured]).to_csv("plan.csv", index=False)
    found = run("simulate", "model.npz", "plan.csv", "--out", out)
    expected = np.hstack(jorsl.simulate(model, U, Y[:given], return_std=True))
    assert_array_equal(table("run/simulation.csv")[["level_simulated", "level_std"]], expected)
    assert found["outputs"]["level"]["std"] == expected[:, 1].tolist() and len(found["files"]) == 1 + (
        out == "run"
    )


def test_a_log_with_another_sample_time_brings_a_warning_with_the_flag(model, capsys):
    assert main(["validate", "model.npz", "log.csv", "--dt", "60"]) == 0
    assert "is 60 s but the model's is 30 s" in (err := capsys.readouterr().err) and "--dt=30" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--rows", "400:"], "leaves none of the 300 rows"),
        (["--rows", "5"], "expected A:B"),
        (["--holdout", "30"], "a share between 0 and 1"),
        (["--holdout", "0.01"], "keeps back 3 rows"),
        (["--dt", "0"], "above 0"),
        (["--header", "0"], "from 1, or none"),
        (["--time", "clock"], "no column 'clock'"),
    ],
)
def test_a_misused_flag_is_one_line_and_writes_nothing(flags, message, capsys, tmp_path):
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(main(["identify", "log.csv", *COLUMNS, *LEARN, *flags]))
    err = capsys.readouterr().err
    assert stop.value.code and err.count("\n") == 1 and message in err and not (tmp_path / "run").exists()
