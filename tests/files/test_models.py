import dataclasses
import json
import os
import pickle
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
from jorsl.identifiers import presets
from tests.data import assert_trees_close, changing, levels, noisy, siso

U, Y = siso(120)


@pytest.fixture
def saved(tmp_path):
    jorsl.save(path := tmp_path / "model.npz", jorsl.identify(U, Y, lags=1, learner="optimal-rate")[0])
    return path


def rewritten(path, without=(), **changes):
    with np.load(path) as file:
        arrays = {name: array for name, array in file.items() if not name.startswith(without)}
    header = json.loads(str(arrays["header"])) | changes.pop("header", {})
    np.savez(path, **arrays | changes | {"header": json.dumps(header)})


@given(cut=st.integers(3, 119), name=st.text(min_size=1).filter(lambda name: name != "u1"))
def test_saving_midway_changes_no_bit(tmp_path_factory, cut, name):
    path = tmp_path_factory.mktemp("models") / "plant"
    model, _ = jorsl.identify(U[:cut], pd.Series(Y[:cut, 0], name=name), lags=2, dt=0.25)
    models.checkpoint(path, model)
    loaded = jorsl.load(path)
    assert (repr(loaded), loaded.outputs, loaded.recipe, loaded.scaling) == (
        repr(model),
        (name,),
        model.recipe,
        model.scaling,
    )
    later = [jorsl.update(one, U[cut:], Y[cut:]) for one in (loaded, model)]
    assert_trees_close(
        *((trace, one.stored.store.between(0, one.stored.store.due)) for one, trace in later), atol=0
    )


def test_a_recipe_that_names_no_relaxation_goes_on_taking_the_full_step(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(presets.PRESETS, "optimal-rate", (presets.OPTIMAL_RATE._replace(relaxation=1.0),))
        model, _ = jorsl.identify(U, Y, lags=1, learner="optimal-rate")
    jorsl.save(path := tmp_path / "model.npz", model)
    del (recipe := model.recipe.to_json())["members"][0]["relaxation"]
    rewritten(path, header={"recipe": recipe})
    assert_trees_close(*(jorsl.update(one, U, Y)[1] for one in (jorsl.load(path), model)), atol=0)


@pytest.fixture(scope="module")
def with_bank():
    return jorsl.identify(U, Y, lags=2)[0]


@pytest.mark.parametrize("keep", [jorsl.save, models.checkpoint])
def test_a_saved_model_runs_free_as_it_did(with_bank, keep, tmp_path):
    model = jorsl.update(with_bank, U[:20], Y[:20])[0]
    keep(tmp_path / "model.npz", model)
    loaded = jorsl.load(tmp_path / "model.npz")
    assert len(loaded.stored.fitted) == (keep is jorsl.save)
    np.testing.assert_array_equal(*(jorsl.forecast(one, U, return_std=True) for one in (loaded, model)))


def test_a_pickle_is_a_saved_model_and_names_no_inner_module(with_bank):
    pickled = pickle.dumps(with_bank)
    assert b"jorsl." not in pickled and b"PK" in pickled
    np.testing.assert_array_equal(jorsl.forecast(pickle.loads(pickled), U), jorsl.forecast(with_bank, U))
    custom, _ = jorsl.identify(U, Y, lags=1, learner=jorsl.learner(jorsl.mlp(2), jorsl.optimal_rate()))
    np.testing.assert_equal(pickle.loads(pickle.dumps(custom)).state, custom.state)


@pytest.mark.parametrize(
    "name",
    [
        "store/rows",
        "store/activity",
        "bank/weights",
        "bank/networks/hidden",
        "bank/knots",
        "bank/filters/noise",
        "bank/paths/feedback",
        "growth",
    ],
)
def test_a_damaged_store_or_bank_is_refused(with_bank, name, tmp_path):
    jorsl.save(path := tmp_path / "model.npz", with_bank)
    rewritten(path, **{name: np.zeros((3, 3))})
    with pytest.raises(ValueError, match="the file is damaged"):
        jorsl.load(path)


@pytest.mark.parametrize("version", [1, 2, 3, 4, 5, 6])
def test_an_old_file_opens_whole_and_carries_on_as_it_did(version, tmp_path):
    folder = Path(__file__).parent / f"version-{version}"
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
    assert model.dt == (0.5 if version > 2 else None)
    trace = jorsl.update(model, expected[:, 0], expected[:, 1])[1]
    np.testing.assert_allclose(np.hstack([trace.prediction, trace.std]), expected[:, 2:], atol=1e-7)
    jorsl.save(tmp_path / "again.npz", model)
    u, y = expected[:, 0], expected[:, 1]
    for one in (model, jorsl.load(tmp_path / "again.npz")):
        runs = [jorsl.simulate(one, u, y[:2]), jorsl.forecast(one, u), jorsl.predict(one, u, y, horizon=3)]
        np.testing.assert_allclose(
            np.hstack(runs), np.loadtxt(folder / "runs.csv", delimiter=",", skiprows=1), atol=1e-7
        )


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_an_old_file_starts_the_detector_afresh_and_finds_a_change(version):
    model = jorsl.load(Path(__file__).parent / f"version-{version}" / "model.npz")
    assert model.changes == () and not model.state.detector.reference.learned.any()
    u = levels(900)
    centre, spread = np.array([model.scaling.centre, model.scaling.spread])
    rows = centre + spread * np.column_stack([u, noisy(changing(u, 500, gain=1.0))])
    (change,) = jorsl.update(model, *rows.T)[0].changes
    assert 800 <= change.found_at <= 840


def test_a_change_among_an_old_files_rows_is_still_left_out_of_its_fits(tmp_path):
    u = levels(900)
    model, _ = jorsl.identify(u, noisy(changing(u, 500, gain=1.0)), lags=2, learner="linear")
    models.checkpoint(path := tmp_path / "model.npz", model)
    rewritten(path, without=("state/detector/", "changes/"), header={"version": 4})
    loaded = jorsl.load(path)
    assert loaded.changes == () and loaded.stored.store.changes == (model.changes[0].found_at,)


def test_the_doubt_of_a_version_5_file_is_that_of_each_output(tmp_path):
    model, _ = jorsl.identify(U[:30], np.hstack([Y, -Y])[:30], lags=1, learner="optimal-rate")
    doubt = model.state.detector.doubt
    models.checkpoint(path := tmp_path / "model.npz", model)
    rewritten(path, header={"version": 5}, **{"state/detector/doubt": doubt[0]})
    assert jorsl.load(path).state.detector.doubt.tolist() == [doubt[0]] * 2


def test_a_version_5_file_has_its_change_and_the_rows_about_it():
    (change,) = jorsl.load(Path(__file__).parent / "version-5" / "changed.npz").changes
    assert change.sentence.endswith("the gain from valve to level fell from 2.0 to 1.0")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("changes", [{"found_at": 500, "row": 1, "output": "y1", "grounds": ""}]),
        ("changes", [{"found_at": 5, "row": 1, "output": "y9", "grounds": ""}]),
        (
            "changes",
            [{"found_at": 5, "row": 1, "output": "y1", "grounds": {"rows": 1, "before": 1, "after": 1}}],
        ),
        ("simulator/changes", [7, 3]),
        ("simulator/due", 500),
        ("simulator/firsts", [0]),
    ],
)
def test_damaged_changes_are_refused(saved, key, value):
    with np.load(saved) as file:
        simulator = json.loads(str(file["header"]))["simulator"]
    part, _, field = key.partition("/")
    rewritten(saved, header={part: simulator | {field: value} if field else value})
    with pytest.raises(ValueError, match="the file is damaged"):
        jorsl.load(saved)


def test_the_seed_and_the_refining_are_kept_and_a_version_3_file_tells_of_them_by_its_bank_and_its_note(
    tmp_path,
):
    model, _ = jorsl.identify(U[:20], Y[:20], lags=2, learner="linear", seed=7)
    model = dataclasses.replace(model, refined_rows=1500)
    jorsl.save(path := tmp_path / "model.npz", model)
    as_saved = jorsl.load(path)
    rewritten(
        path,
        without="state/detector/",
        header={"version": 3, "seed": None, "refined_rows": None, "notes": model.notes},
    )
    for loaded in (as_saved, jorsl.load(path)):
        assert (loaded.seed, loaded.refined_rows) == (7, 1500)
        assert loaded.notes == ("refined for free run on 1,500 rows",)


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
    whole, expected = saved.read_bytes(), jorsl.load(saved).state
    for place in range(0, len(whole), 97):
        saved.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"truncated|not a jorsl model"):
            jorsl.load(saved)
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            np.testing.assert_equal(jorsl.load(saved).state, expected)
        except ValueError as error:
            assert str(saved) in str(error)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("u,y\n1,2\n"), "not a jorsl model"),
        (lambda path: np.savez(path, weights=np.ones(3)), "not a jorsl model"),
        (lambda path: rewritten(path, header={"version": 99}), "version 99 .* newer jorsl"),
        (lambda path: rewritten(path, header={"seed": -1}), "seed is -1"),
        (lambda path: rewritten(path, header={"dt": -1}), "dt must be"),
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
