"""Saving and loading models. docs/files.md describes the format."""

import dataclasses
import io
import json
import os
import re
import zipfile
import zlib
from typing import Any, BinaryIO

import jax
import numpy as np

from jorsl.files import changes, stored
from jorsl.files.archive import by_name, read_array
from jorsl.files.atomic import replacing
from jorsl.identifiers.detector import step as detector
from jorsl.identifiers.lags import Lags, regressors_of
from jorsl.identifiers.recipes import Recipe
from jorsl.limits import MAX_CHANNELS, MAX_HEADER_BYTES, MAX_STATE_BYTES, check_limit
from jorsl.model.changes.replay import with_changes_found
from jorsl.model.engine import engine_for
from jorsl.model.identify import check_model
from jorsl.model.model import Model
from jorsl.model.untrained import CHOSEN
from jorsl.online.learner import Learner
from jorsl.records.sampling import checked_dt
from jorsl.records.scaling import Scaling, check_scaling

FORMAT = "jorsl-model"
VERSION = 6
_REFINED_NOTE = re.compile(r"refined for free run on ([\d,]+) rows")
"""Up to version 3, this note was all that marked a refined model."""
_DOUBT = "state/detector/doubt"
"""In version 5 this array was one number, which all the outputs shared."""
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    TypeError,
    AttributeError,
    RuntimeError,
    OverflowError,
)


def save(path: str | os.PathLike[str], model: Model) -> None:
    """Writes the whole model to one .npz file at exactly `path`, replacing any old one atomically.

    The file holds some of the rows that the model has learned. Like `simulate`, it may first fit the bank.
    """
    if isinstance(path, Model):
        raise TypeError("the path comes first: save(path, model)")
    check_model(model)
    checkpoint(path, _with_bank(model))


def checkpoint(path: str | os.PathLike[str], model: Model, *, is_new: bool = False) -> None:
    """Like `save`, but it never waits: a bank that has not been fitted is left to be fitted after `load`.

    If it `is_new`, it replaces no file.
    """
    with replacing(path, is_new=is_new) as file:
        _write(file, model)


def to_bytes(model: Model) -> bytes:
    """Returns what `save` would write."""
    return checkpoint_bytes(_with_bank(model))


def checkpoint_bytes(model: Model) -> bytes:
    """Returns what `checkpoint` would write."""
    file = io.BytesIO()
    _write(file, model)
    return file.getvalue()


def from_bytes(saved: bytes, learner: Learner | None) -> Model:
    return _read(io.BytesIO(saved), "the pickle", learner)


def load(path: str | os.PathLike[str], learner: Learner | None = None) -> Model:
    """Reads a model that `save` wrote. One that was identified with a custom `learner` needs it again.

    Raises:
        ValueError: If the file is damaged, foreign, too large or from a newer jorsl, or `learner` does not fit it.
    """
    if learner is not None and not isinstance(learner, Learner):
        raise TypeError(
            f"learner must be the jorsl.Learner that the model was made with, got {type(learner).__name__}"
        )
    with open(path, "rb") as file:
        return _read(file, os.fspath(path), learner)


def _with_bank(model: Model) -> Model:
    """A file that holds the bank simulates alike in every later release, however that fits its own."""
    model.stored.fit()
    return model


def _write(file: BinaryIO, model: Model) -> None:
    stored_header, arrays = stored.to_parts(model.stored)
    changes_header, rows_about_changes = changes.to_parts(model.changes)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "inputs": model.inputs,
        "outputs": model.outputs,
        "dt": model.dt,
        "lags": dataclasses.asdict(model.lags),
        "scaling": dataclasses.asdict(model.scaling),
        "recipe": model.recipe and model.recipe.to_json(),
        "samples": model.samples,
        "notes": model.remarks,
        "screened": model.engine.screened,
        "shortest_delay": model.shortest_delay,
        "seed": model.seed,
        "refined_rows": model.refined_rows,
        "simulator": stored_header,
        "changes": changes_header,
    }
    arrays |= rows_about_changes
    np.savez(file, header=np.array(json.dumps(header)), **by_name("state", model.state), **arrays)


def _read(file: BinaryIO, name: str, learner: Learner | None) -> Model:
    if file.read(2) != b"PK":
        raise ValueError(f"{name} is not a jorsl model: it is empty, or no .npz file")
    try:
        with zipfile.ZipFile(file) as archive:
            return _read_model(archive, learner)
    except (*_DAMAGE, OSError) as error:
        raise ValueError(f"{name} is a truncated or damaged model file ({error})") from None
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _read_model(archive: zipfile.ZipFile, learner: Learner | None) -> Model:
    unpacked = sum(entry.file_size for entry in archive.infolist())
    check_limit(
        "unpacked bytes", unpacked, MAX_STATE_BYTES + MAX_HEADER_BYTES, "jorsl saves no model so large"
    )
    header = _read_header(archive)
    inputs, outputs = tuple(map(str, header["inputs"])), tuple(map(str, header["outputs"]))
    check_limit(
        "inputs or outputs", max(len(inputs), len(outputs)), MAX_CHANNELS, "jorsl saves no such model"
    )
    lags, scaling = Lags(**header["lags"]), Scaling(**header["scaling"])
    check_scaling(scaling, len(inputs), len(outputs))
    regressors = regressors_of(lags, len(inputs), len(outputs))

    recipe = None if header["recipe"] is None else Recipe.from_json(header["recipe"])
    if recipe and learner:
        raise ValueError("this model holds its own learner; load it without learner=")
    if (source := recipe or learner) is None:
        raise ValueError(
            "this model was made with a custom learner; pass the same one as load(path, learner=...)"
        )
    engine = engine_for(source, regressors, bool(header["screened"]))

    template = engine.template._replace(detector=None) if header.get("lacks_detector") else engine.template
    wanted = by_name("state", template)
    cause = "the file is damaged" if recipe else "pass the learner that the model was made with"
    other_parts = (changes.PREFIX, *(stored.PREFIXES if header["simulator"] else ()))
    held = {name for name in archive.namelist() if not name.startswith(other_parts)}
    if odd := {f"{name}.npy" for name in ("header", *wanted)} ^ held:
        raise ValueError(
            f"the saved state and the learner differ in {min(odd).removesuffix('.npy')!r}; {cause}"
        )
    arrays = []
    for name, like in wanted.items():
        array = read_array(archive, name)
        if name == _DOUBT and header.get("shares_doubt"):
            array = np.repeat(array, len(outputs))
        arrays.append(array)
        if (array.shape, array.dtype.kind) != (like.shape, like.dtype.kind):
            raise ValueError(
                f"{name!r} is {array.dtype}{list(array.shape)}, not {like.dtype}{list(like.shape)}; {cause}"
            )
    state = jax.tree.unflatten(jax.tree.structure(template), arrays)
    packed = engine.pack(
        state._replace(detector=state.detector or detector.start(len(inputs), len(outputs), float))
    )
    seed = int(header["seed"])
    if not 0 <= seed < 2**63:
        raise ValueError(f"the seed is {seed}; the file is damaged")
    record = stored.from_parts(header["simulator"], archive, len(inputs), len(outputs))
    if header.get("lacks_detector"):
        record = dataclasses.replace(record, store=with_changes_found(record.store, regressors))
    model = Model(
        inputs=inputs,
        outputs=outputs,
        lags=lags,
        scaling=scaling,
        recipe=recipe,
        samples=int(header["samples"]),
        remarks=tuple(map(str, header["notes"])),
        engine=engine,
        packed=packed,
        stored=record,
        shortest_delay=None if header["shortest_delay"] is None else int(bool(header["shortest_delay"])),
        dt=checked_dt(header["dt"]),
        seed=seed,
        refined_rows=int(header["refined_rows"]),
    )
    return dataclasses.replace(model, changes=changes.from_parts(header["changes"], archive, model))


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = None
    if "header.npy" in archive.namelist() and archive.getinfo("header.npy").file_size <= MAX_HEADER_BYTES:
        try:
            header = json.loads(read_array(archive, "header").item())
        except (ValueError, TypeError):
            header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("this is not a jorsl model, as it has no jorsl header")
    if header["version"] == 1:
        shortest = 1 if CHOSEN in header["notes"] else None
        header |= {"version": 2, "screened": False, "shortest_delay": shortest, "simulator": None}
    if header["version"] == 2:
        header |= {"version": 3, "dt": None, "simulator": stored.from_version_2(header["simulator"])}
    if header["version"] == 3:
        header |= _from_version_3(header)
    if header["version"] == 4:
        header |= {"version": 5, "changes": [], "simulator": stored.from_version_4(header["simulator"])}
        header["lacks_detector"] = True
    if header["version"] == 5:
        header |= {"version": 6, "shares_doubt": True}
    if header["version"] != VERSION:
        raise ValueError(
            f"the file has format version {header['version']} but this jorsl reads up to version {VERSION}; "
            "upgrade to a newer jorsl"
        )
    return header


def _from_version_3(header: dict[str, Any]) -> dict[str, Any]:
    """Returns the keys that version 4 adds or changes. A model with no bank did not keep its seed, and is given 0."""
    bank_settings = header["simulator"] and header["simulator"]["structure"]
    notes = []
    refined_rows = 0
    for note in header["notes"]:
        if match := _REFINED_NOTE.fullmatch(note):
            refined_rows = int(match[1].replace(",", ""))
        else:
            notes.append(note)
    seed = bank_settings["seed"] if bank_settings else 0
    return {"version": 4, "seed": seed, "refined_rows": refined_rows, "notes": notes}
