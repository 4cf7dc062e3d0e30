"""The part of a model file that holds the stored rows and the bank."""

import dataclasses
import zipfile
from typing import Any

import numpy as np
from jaxtyping import Float, jaxtyped

from jorsl.files.archive import by_name, read_array, read_like, require
from jorsl.fitting.bank.fit import BankFit
from jorsl.fitting.bank.members import BankSettings, suits_bank
from jorsl.fitting.growth import HORIZON_BINS
from jorsl.identifiers.lags import Lags, regressors_of
from jorsl.limits import MAX_DEPTH
from jorsl.model.stored import StoredRecord
from jorsl.records.stored.store import BLOCK_ROWS, Store, StoredBlock, last_due
from jorsl.simulators.bank import HORIZONS, MEMBER_KINDS, FittedBank
from jorsl.simulators.filters import ORDER
from jorsl.simulators.interface import FittedMembers
from jorsl.simulators.paths import POLES, FittedPaths

PREFIXES = ("store/", "bank/", "growth.npy")
"""The names of this part's arrays begin with these."""
_OTHER_NAMES = {"bank/filters/knots": "bank/knots", "bank/filters/width": "bank/width"}
"""The format fixes these names, which do not follow from the kind and the field."""


def to_parts(stored: StoredRecord) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns the record's entry in the header, and its arrays. The bank is among them if it has been fitted."""
    settings = stored.bank_settings
    store = stored.store
    fit = stored.fitted[0] if stored.fitted else None
    header = {
        "structure": settings and settings._asdict() | {"lags": dataclasses.asdict(settings.lags)},
        "seen": store.seen,
        "is_broken": store.is_broken,
        "due": store.due,
        "changes": store.changes,
        "firsts": [block.first for block in store.blocks],
        "optimism": stored.optimism,
        "has_bank": fit is not None,
    }
    rows, starts = store.all_rows()
    activity = np.array([block.activity for block in store.blocks], float)
    arrays = by_name("store", {"rows": rows, "starts": starts, "activity": activity})
    if fit:
        arrays |= by_name("bank", {**fit.bank.members, "weights": fit.bank.weights, "trim": fit.bank.trim})
        if fit.growth is not None:
            arrays["growth"] = fit.growth
    return header, {_OTHER_NAMES.get(name, name): array for name, array in arrays.items()}


def from_version_2(header: dict[str, Any] | None) -> dict[str, Any] | None:
    """Returns the header's entry as version 3 has it."""
    return header and header | {"structure": header, "optimism": 1.0}


def from_version_4(header: dict[str, Any] | None) -> dict[str, Any] | None:
    """Returns the header's entry as version 5 has it. The stored rows are numbered as if none was dropped."""
    return header and header | {"due": last_due(int(header["seen"]), ()), "changes": [], "firsts": None}


def from_parts(
    header: dict[str, Any] | None, archive: zipfile.ZipFile, inputs: int, outputs: int
) -> StoredRecord:
    """Reads and checks what `to_parts` gave. A file from before there was a store has no header for it."""
    if header is None:
        return StoredRecord.empty(None, inputs, outputs)
    settings = None if header["structure"] is None else _bank_settings(header["structure"], inputs, outputs)
    optimism = float(header["optimism"])
    require(1 <= optimism < np.inf, "the bands' settings")
    empty = StoredRecord.empty(settings, inputs, outputs).store
    store = _read_store(archive, empty, header)
    if not header["has_bank"]:
        return StoredRecord(settings, store, optimism)
    require(settings is not None, "a bank with no settings")
    growth = None
    if "growth.npy" in archive.namelist():
        growth = read_like(archive, "growth", (len(HORIZON_BINS), outputs))
    return StoredRecord(settings, store, optimism, [BankFit(_read_bank(archive, inputs, outputs), growth)])


def _bank_settings(header: dict[str, Any], inputs: int, outputs: int) -> BankSettings:
    shortest = tuple(map(int, header["shortest"]))
    settings = BankSettings(Lags(**header["lags"]), shortest, bool(header["is_linear"]), int(header["seed"]))
    require(len(shortest) == inputs and max(shortest, default=0) <= MAX_DEPTH, "the simulators' delays")
    regressors = regressors_of(settings.lags, inputs, outputs)
    require(suits_bank(regressors) and settings.seed >= 0, "the simulators' settings")
    return settings


def _read_store(archive: zipfile.ZipFile, empty: Store, header: dict[str, Any]) -> Store:
    seen = int(header["seen"])
    activity = read_array(archive, "store/activity")
    whole = BLOCK_ROWS * activity.size
    count = whole + seen % BLOCK_ROWS
    require(activity.ndim == 1 and activity.size <= empty.capacity and count <= seen, "'store/activity'")
    rows = read_like(archive, "store/rows", (count, empty.inputs + empty.outputs))
    starts = read_like(archive, "store/starts", (count,), bool)
    tail_first = seen - seen % BLOCK_ROWS
    firsts = (
        range(tail_first - whole, tail_first, BLOCK_ROWS) if header["firsts"] is None else header["firsts"]
    )
    in_order = (np.diff([-BLOCK_ROWS, *firsts, tail_first]) >= BLOCK_ROWS).all()
    require(len(firsts) == activity.size and in_order, "the numbers of the stored rows")
    due = int(header["due"])
    changes = tuple(map(int, header["changes"]))
    require(tail_first <= due <= seen and (np.diff([-1, *changes, seen]) > 0).all(), "the stored changes")

    blocks = []
    for place, (first, block_activity) in enumerate(zip(firsts, activity, strict=True)):
        part = slice(place * BLOCK_ROWS, (place + 1) * BLOCK_ROWS)
        blocks.append(StoredBlock(rows[part], starts[part], int(first), float(block_activity)))
    tail = StoredBlock(rows[whole:], starts[whole:], tail_first)
    return empty._replace(
        blocks=tuple(blocks),
        tail=tail,
        seen=seen,
        is_broken=bool(header["is_broken"]),
        due=due,
        changes=changes,
    )


def _read_bank(archive: zipfile.ZipFile, inputs: int, outputs: int) -> FittedBank:
    has_paths = "bank/paths/delay.npy" in archive.namelist()
    kinds = [kind for kind in MEMBER_KINDS if has_paths or kind != "paths"]
    members = {kind: _read_members(archive, kind, inputs, outputs) for kind in kinds}
    # A dead time is added to the least delay, so the lags of a sound bank can pass the limit on stated ones.
    require(
        all(kind.longest_input_lag(inputs) <= 2 * MAX_DEPTH for kind in members.values()), "the bank's lags"
    )
    count = sum(kind.size for kind in members.values())
    weights = read_like(archive, "bank/weights", (len(HORIZONS), count, outputs))
    if not has_paths:
        # Before version 4 a bank had no process model. One with no weight keeps its place, and changes no run.
        members["paths"] = FittedPaths.idle(inputs, outputs)
        weights = np.pad(weights, ((0, 0), (0, 1), (0, 0)))
    return FittedBank(inputs, members, weights, float(read_like(archive, "bank/trim", ())))


def _read_members(archive: zipfile.ZipFile, kind: str, inputs: int, outputs: int) -> FittedMembers:
    """Reads each field of one kind of member, and checks it against that field's annotation."""
    fields = {}
    with jaxtyped("context"):  # type: ignore[attr-defined]
        # This binds the sizes that the file does not get to choose.
        isinstance(np.empty((inputs, outputs, ORDER, POLES)), Float[np.ndarray, "inputs outputs order poles"])  # type: ignore[arg-type]
        for field, annotation in MEMBER_KINDS[kind].__annotations__.items():
            name = f"bank/{kind}/{field}"
            name = _OTHER_NAMES.get(name, name)
            array = read_array(archive, name)
            require(isinstance(array, annotation), f"the shape and type of {name!r}")
            fields[field] = array.astype(float if array.dtype.kind == "f" else int)
    return MEMBER_KINDS[kind](**fields)
