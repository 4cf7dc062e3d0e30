import json
import os
import zipfile
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jorsl
from jorsl.files import models
from tests.data import assert_trees_close, siso

U, Y = siso(120)


@pytest.fixture
def saved(tmp_path):
    jorsl.save(path := tmp_path / "model.npz", jorsl.identify(U, Y, lags=1, learner="optimal-rate")[0])
    return path


def rewritten(path, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"])) | changes.pop("header", {})
    np.savez(path, **arrays | changes | {"header": json.dumps(header)})


@given(cut=st.integers(3, 119), name=st.text(min_size=1).filter(lambda name: name != "u1"))
def test_saving_midway_changes_no_bit(tmp_path_factory, cut, name):
    path = tmp_path_factory.mktemp("models") / "plant"
    model, _ = jorsl.identify(U[:cut], pd.Series(Y[:cut, 0], name=name), lags=2)
    jorsl.save(path, model)
    loaded = jorsl.load(path)
    assert (repr(loaded), loaded.outputs, loaded.recipe, loaded.scaling) == (
        repr(model),
        (name,),
        model.recipe,
        model.scaling,
    )
    assert_trees_close(*(jorsl.update(one, U[cut:], Y[cut:])[1] for one in (loaded, model)), atol=0)


def test_a_version_1_file_opens_whole_and_carries_on_as_it_did():
    folder = Path(__file__).parent / "version-1"
    model, expected = (
        jorsl.load(folder / "model.npz"),
        np.loadtxt(folder / "next-rows.csv", delimiter=",", skiprows=1),
    )
    assert (model.inputs, model.outputs, model.samples, model.lags) == (
        ("valve",),
        ("level",),
        300,
        jorsl.Lags(2, 2),
    )
    trace = jorsl.update(model, expected[:, 0], expected[:, 1])[1]
    np.testing.assert_allclose(np.hstack([trace.prediction, trace.std]), expected[:, 2:], atol=1e-7)


def test_a_custom_learner_is_given_again(tmp_path):
    make = lambda hidden=3: jorsl.learner(
        jorsl.mlp(hidden, output="linear"), optax.noisy_sgd(0.1, key=jax.random.key(1))
    )
    model, _ = jorsl.identify(U, Y, lags=1, learner=make())
    jorsl.save(path := tmp_path / "custom.npz", model)
    assert_trees_close(
        *(jorsl.update(one, U, Y)[1] for one in (jorsl.load(path, learner=make()), model)), atol=0
    )
    with pytest.raises(ValueError, match=r"load\(path, learner=\.\.\.\)"):
        jorsl.load(path)
    for wrong in (make(4), make((3, 3))):
        with pytest.raises(ValueError, match="pass the learner that the model was made with"):
            jorsl.load(path, learner=wrong)


def test_a_file_that_is_cut_or_flipped_anywhere_is_refused_or_unharmed(saved):
    whole, expected = saved.read_bytes(), jorsl.load(saved).packed
    for place in range(0, len(whole), 97):
        saved.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"truncated|not a jorsl model"):
            jorsl.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(jorsl.load(saved).packed, expected)
        except ValueError as error:
            assert str(saved) in str(error)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("u,y\n1,2\n"), "not a jorsl model"),
        (lambda path: np.savez(path, weights=np.ones(3)), "not a jorsl model"),
        (lambda path: rewritten(path, header={"version": 2}), "version 2 .* newer jorsl"),
        (lambda path: rewritten(path, header={"lags": None}), "damaged"),
        (lambda path: rewritten(path, header={"lags": {"na": 10**9, "nb": 1}}), "above the limit"),
        (lambda path: rewritten(path, **{"state/past": np.zeros((9, 9))}), "'state/past' is float64"),
        (lambda path: rewritten(path, **{"state/past": np.array([None])}), "allow_pickle"),
    ],
)
def test_a_bad_file_is_named(saved, spoil, message):
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        jorsl.load(saved)


def test_a_file_that_unpacks_too_large_is_refused_unread(saved, monkeypatch):
    with zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.npy", bytes(2**25))
    monkeypatch.setattr(models, "MAX_STATE_BYTES", 2**20)
    with pytest.raises(ValueError, match="unpacked bytes is above the limit"):
        jorsl.load(saved)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full_disk(_):
        raise OSError("no space left")

    before, model = saved.read_bytes(), jorsl.update(jorsl.load(saved), U, Y)[0]
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        jorsl.save(saved, model)
    assert saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]
