"""Saving and loading models. docs/files.md describes the format."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from jorsl.files.atomic import replacing
from jorsl.model.engine import engine_for
from jorsl.model.identify import check_model, check_scaling
from jorsl.model.model import Model
from jorsl.model.recipes import Recipe, build
from jorsl.model.stream import StreamState
from jorsl.online.learner import Learner
from jorsl.records.lags import Lags, regressors_of
from jorsl.records.limits import MAX_CHANNELS, MAX_HEADER_BYTES, MAX_STATE_BYTES, check_limit
from jorsl.records.scaling import Scaling

FORMAT, VERSION = "jorsl-model", 1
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
    """Writes the whole model to one .npz file at exactly `path`, replacing any old one atomically."""
    if isinstance(path, Model):
        raise TypeError("the path comes first: save(path, model)")
    check_model(model)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "inputs": model.inputs,
        "outputs": model.outputs,
        "lags": dataclasses.asdict(model.lags),
        "scaling": dataclasses.asdict(model.scaling),
        "recipe": model.recipe and model.recipe.to_json(),
        "samples": model.samples,
        "notes": model.notes,
    }
    with replacing(path) as file:
        np.savez(file, header=np.array(json.dumps(header)), **_by_name(model.state))


def load(path: str | os.PathLike[str], learner: Learner | None = None) -> Model:
    """Reads a model that `save` wrote. One that was identified with a custom `learner` needs it again.

    Raises:
        ValueError: If the file is damaged, foreign, too large or from a newer jorsl, or `learner` does not fit it.
    """
    if learner is not None and not isinstance(learner, Learner):
        raise TypeError(
            f"learner must be the jorsl.Learner that the model was made with, got {type(learner).__name__}"
        )
    name = os.fspath(path)
    with open(path, "rb") as file:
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
    if recipe is not None:
        if learner is not None:
            raise ValueError("this model holds its own learner; load it without learner=")
        learner = build(recipe, regressors)
    elif learner is None:
        raise ValueError(
            "this model was made with a custom learner; pass the same one as load(path, learner=...)"
        )
    engine = engine_for(learner, regressors)

    wanted = _by_name(engine.template)
    cause = "the file is damaged" if recipe else "pass the learner that the model was made with"
    if odd := {f"{name}.npy" for name in ("header", *wanted)} ^ set(archive.namelist()):
        raise ValueError(
            f"the saved state and the learner differ in {min(odd).removesuffix('.npy')!r}; {cause}"
        )
    arrays = []
    for name, like in wanted.items():
        arrays.append(array := _read_array(archive, name))
        if (array.shape, array.dtype.kind) != (like.shape, like.dtype.kind):
            raise ValueError(
                f"{name!r} is {array.dtype}{list(array.shape)}, not {like.dtype}{list(like.shape)}; {cause}"
            )
    packed = engine.pack(jax.tree.unflatten(jax.tree.structure(engine.template), arrays))
    notes = tuple(map(str, header["notes"]))
    return Model(inputs, outputs, lags, scaling, recipe, int(header["samples"]), notes, engine, packed)


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    header = None
    if "header.npy" in archive.namelist() and archive.getinfo("header.npy").file_size <= MAX_HEADER_BYTES:
        try:
            header = json.loads(_read_array(archive, "header").item())
        except (ValueError, TypeError):
            header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise ValueError("this is not a jorsl model, as it has no jorsl header")
    if header["version"] != VERSION:
        raise ValueError(
            f"the file has format version {header['version']} but this jorsl reads version {VERSION}; "
            "upgrade to a newer jorsl"
        )
    return header


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as member:
        # NumPy allocates what an array's own header claims, so that is checked first.
        if np.lib.format.read_magic(member) != (1, 0):
            raise EOFError(f"{name} has an unknown format")
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise EOFError(f"{name} is shorter than its shape {shape}")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _by_name(state: StreamState) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(state)
    return {"state/" + jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in leaves}
