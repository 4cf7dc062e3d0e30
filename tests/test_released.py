"""Whatever commit 59f236d offered to programs is still there. `released.json` is `surface()` as it was then."""

import contextlib
import dataclasses
import inspect
import io
import json
import operator
import sys
from pathlib import Path

import numpy as np
import pytest

import jorsl
from jorsl.cli import main
from jorsl.cli.arguments import parser
from tests.data import siso

NESTED = """
plants.sha_bajic plants.drifting plot.trace plot.report plot.model paper.reproduce paper.Reproduction.final_errors
Scaling.fit Scaling.from_ranges Report.to_dict
""".split()  # noqa: SIM905


def signatures():
    """Each argument in order, with its default. Only the library makes a Model or a Report."""
    names = [*sorted(set(jorsl.__all__) - {"Model", "Report", "Status", "plants"}), *NESTED]
    plain = lambda one: f"{one.kind.name} {one.replace(annotation=one.empty)}"
    return {
        name: list(map(plain, inspect.signature(operator.attrgetter(name)(jorsl)).parameters.values()))
        for name in names
    }


def flags():
    def describe(action):
        facts = action.option_strings or [action.dest], action.required, action.nargs, action.default
        return " ".join(map(str, facts))

    commands = next(action.choices for action in parser()._actions if action.choices)
    found = {name: command._actions for name, command in commands.items()}
    return {
        name: sorted(
            [
                *map(describe, actions),
                *(f"{one.dest}={choice}" for one in actions for choice in one.choices or ()),
            ]
        )
        for name, actions in found.items()
    }


def keys(value, path=""):
    if isinstance(value, dict):
        return {
            found for key, item in value.items() for found in {f"{path}/{key}", *keys(item, f"{path}/{key}")}
        }
    return {found for item in value for found in keys(item, path)} if isinstance(value, list) else set()


def json_keys(folder):
    np.savetxt(log := folder / "log.csv", np.hstack(siso(100)), delimiter=",", header="u1,y1", comments="")
    model, found = folder / "model.npz", {}
    for words in (
        ["identify", log, "--lags", "1", "--learner", "optimal-rate", "--out", folder],
        ["validate", model, log],
        ["stream", model],
    ):
        with (
            open(log) as rows,
            pytest.MonkeyPatch.context() as patch,
            contextlib.redirect_stdout(io.StringIO()) as out,
        ):
            patch.setattr(sys, "stdin", rows)
            assert main([*map(str, words), "--json"]) == 0
        found[words[0]] = sorted(keys(json.loads(out.getvalue().splitlines()[-1])))
    return found


def fields():
    u, y = siso(100)
    model, trace = jorsl.identify(u, y, lags=1, learner="optimal-rate")
    report = jorsl.validate(model, u, y)
    tuples = {
        "trace": trace,
        "output": report["y1"],
        "score": report["y1"].free_run,
        "correlation": report["y1"].autocorrelation,
        "sweep": inspect.signature(jorsl.sweep).return_annotation,
    }
    listed = "inputs outputs lags scaling samples notes warm_up learner state".split()  # noqa: SIM905
    return {name: list(one._fields) for name, one in tuples.items()}, {
        "Model": [name for name in listed if hasattr(model, name)],
        "Report": [field.name for field in dataclasses.fields(report)],
        "Status": [f"{status.name}={status.value}" for status in jorsl.Status],
    }


def surface(folder):
    tuples, attributes = fields()
    return {
        "signatures": signatures(),
        "flags": flags(),
        "json": json_keys(folder),
        "tuples": tuples,
        "attributes": attributes,
    }


RELEASED = Path(__file__).with_name("released.json")


def test_signatures_flags_and_json_keys_are_kept(tmp_path):
    released, now = json.loads(RELEASED.read_text()), surface(tmp_path)
    # Programs unpack tuples, so those cannot even grow.
    assert now["tuples"] == released["tuples"]
    for kind in ("signatures", "flags", "json", "attributes"):
        for name, items in released[kind].items():
            assert [item for item in now[kind][name] if item in items] == items, name
    for name, arguments in released["signatures"].items():
        added = set(now["signatures"][name]) - set(arguments)
        assert all(one.startswith("KEYWORD_ONLY") and "=" in one for one in added), name
    for name, items in released["flags"].items():
        assert not any("] True" in flag for flag in set(now["flags"][name]) - set(items)), (
            f"{name} requires more"
        )
