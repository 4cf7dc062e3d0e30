"""Pickles of public objects that an earlier release wrote still load, though their modules have moved.

`pickles-efc7b8b.zip` holds what `write` gave at that commit, and is never edited. For a new release, run

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/test_pickles.py tests/pickles-COMMIT.zip

No object holds a JAX array, whose pickle would name a private part of JAX.
"""

import importlib
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jorsl
from tests.data import siso

ARCHIVE = Path(__file__).with_name("pickles-efc7b8b.zip")
U, Y = siso(60)
LOAD_FIRST = """
import pickle, sys
assert "jorsl" not in sys.modules
loaded = pickle.load(sys.stdin.buffer)
assert type(pickle.loads(pickle.dumps(loaded))) is type(loaded)
import jorsl
assert type(loaded) is getattr(jorsl, sys.argv[1])
"""
IMPORT_ONLY = """
import sys, jorsl
loaded = {name for name in sys.modules if name.startswith(("jorsl", "jax", "numpy"))}
assert loaded == {"jorsl", "jorsl.moved", jorsl.moved.REUSED_PATH}
"""


def write(path):
    model, trace = jorsl.identify(U, Y, lags=1, learner="optimal-rate")
    custom, _ = jorsl.identify(U, Y, lags=1, learner=model.learner)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        np.savetxt(log, np.hstack([U, Y]), delimiter=",", header="u1,y1", comments="")
        signals = jorsl.read(log)
    objects = {
        "lags": jorsl.Lags(2, (3, 1), 0),
        "scaling": model.scaling,
        "signals": signals,
        "trace": trace,
        "linear": jorsl.linearize(model),
        "report": jorsl.validate(model, U, Y),
        "state": model.state,
        "recipe": model.recipe,
        "model": model,
        "custom_model": custom,
        "auto_learner": jorsl.identify(U, Y, lags=1)[0].learner,
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, value in objects.items():
            archive.writestr(name, pickle.dumps(value))


def saved(name):
    with zipfile.ZipFile(ARCHIVE) as archive:
        return archive.read(name)


def load(name):
    return pickle.loads(saved(name))


@pytest.mark.parametrize(
    ("name", "kind"), [("lags", "Lags"), ("linear", "Linear"), ("custom_model", "Model")]
)
def test_unpickling_may_be_the_first_use_of_jorsl(name, kind):
    """These name a module that left its package, one whose package moved, and `jorsl` itself."""
    subprocess.run([sys.executable, "-c", LOAD_FIRST, kind], input=saved(name), check=True)


def test_importing_jorsl_loads_neither_the_old_paths_nor_the_new():
    subprocess.run([sys.executable, "-c", IMPORT_ONLY], check=True)


def test_every_old_path_leads_to_a_module_and_others_are_still_not_found():
    for old, new in jorsl.moved.NEW_PATHS.items():
        assert importlib.import_module(old).__file__ == importlib.import_module(new).__file__
    with pytest.raises(ModuleNotFoundError, match=r"jorsl\.linear\.nothing"):
        importlib.import_module("jorsl.linear.nothing")


def test_a_module_of_the_old_package_does_not_hide_the_function_of_that_name():
    assert pickle.loads(b"cjorsl.identifier.lags\nLags\n.") is jorsl.Lags
    assert isinstance(jorsl.identifier(), jorsl.Learner)


def test_settings_and_signals_come_back():
    assert load("lags") == jorsl.Lags(2, (3, 1), 0)
    assert load("scaling") == load("model").scaling
    assert load("recipe") == load("model").recipe
    u, y = load("signals")
    assert (u.names, y.names) == (("u1",), ("y1",))
    assert_allclose(y, Y)
    trace = load("trace")
    assert_allclose(trace.prediction[1:] + trace.error[1:], Y[1:])


def test_a_state_comes_back():
    jax.tree.map(assert_array_equal, load("state"), load("model").state._replace(detector=None))


def test_a_linear_system_comes_back_with_its_channels():
    linear = load("linear")
    A, B, C, D, *_ = linear
    gain = C @ np.linalg.solve(np.eye(len(A)) - A, B) + D
    assert linear.channels["u1", "y1"].gain == pytest.approx(gain.item())
    assert "static gain" in repr(linear)


def test_a_report_comes_back_with_its_parts():
    report = load("report")
    assert isinstance(report, jorsl.Report)
    assert report.to_dict()["outputs"]["y1"]["one_step"]["rmse"] == report["y1"].one_step.rmse
    assert "its own past" in repr(report)


def test_a_model_with_a_presets_learner_goes_on_as_the_preset_does():
    u, y = siso(20, seed=1)
    _, custom = jorsl.update(load("custom_model"), u, y)
    _, preset = jorsl.update(load("model"), u, y)
    assert_array_equal(custom.prediction, preset.prediction)


def test_the_ensemble_of_a_preset_can_still_be_traced():
    learner = load("auto_learner")
    x, y = np.zeros(2, np.float32), np.zeros(1, np.float32)
    _, info = jax.eval_shape(lambda key: learner.step(learner.init(key, x, y), x, y), jax.random.key(0))
    assert info.prediction.shape == (1,)


if __name__ == "__main__":
    write(sys.argv[1])
