"""The package as a whole: what importing it changes, and which of its modules may use which."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jorsl

PACKAGE = Path(jorsl.__file__).parent
LAYERS = """
moved limits precision pytrees tuples threads networks rules xla online identifiers display sweeps plants records
reading simulators fitting model analysis files plot paper api cli __main__
""".split()  # noqa: SIM905
UNTOUCHED = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jorsl
assert not {"matplotlib", "pandas"} & set(sys.modules)
model, trace = jorsl.identify([1, 2, 3, 4], [2, 1, 4, 3], lags=1, learner="optimal-rate")
jorsl.plot.trace(trace)
assert trace.prediction.dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
assert before[0].items() <= jax.config.values.items() and before[1] == dict(os.environ)
assert "matplotlib.pyplot" not in sys.modules
"""


def test_importing_and_calling_change_no_global_setting():
    subprocess.run([sys.executable, "-c", UNTOUCHED], check=True)


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}


def dotted_name(node):
    """Returns "a.b.c" for the expression a.b.c, and "" for any other kind."""
    if isinstance(node, ast.Attribute):
        owner = dotted_name(node.value)
        return f"{owner}.{node.attr}" if owner else ""
    return node.id if isinstance(node, ast.Name) else ""


def names_used(source, package):
    """Returns the full names that a module in `package` imports, or reaches as attributes of what it imports."""
    nodes = list(ast.walk(ast.parse(source)))
    names = set()
    bound = {}
    for node in nodes:
        if isinstance(node, ast.Import):
            for alias in node.names:
                names.add(alias.name)
                top = alias.name.partition(".")[0]
                bound[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                names.add(f"{module}.{alias.name}")
                bound[alias.asname or alias.name] = f"{module}.{alias.name}"
    for node in nodes:
        first, _, rest = dotted_name(node).partition(".")
        if rest and first in bound:
            names.add(f"{bound[first]}.{rest}")
    return names


def module_of(name):
    """Returns the module that provides a full name. The public names of `jorsl` itself come from `jorsl.api`."""
    parts = name.split(".")
    prefixes = [".".join(parts[:length]) for length in range(len(parts), 0, -1)]
    module = next(prefix for prefix in prefixes if prefix in MODULES)
    is_public_name = len(parts) > 1 and (not parts[1].startswith("_") or parts[1] == "__all__")
    return "jorsl.api" if module == "jorsl" and is_public_name else module


def modules_used(source, package):
    """Returns the modules of jorsl that `source` uses anywhere, even in a function or only for its types.

    `jorsl` itself is left out, since importing it loads no layer.
    """
    names = [name for name in names_used(source, package) if name.partition(".")[0] == "jorsl"]
    return set(map(module_of, names)) - {"jorsl"}


@pytest.fixture(scope="module")
def imports():
    """For each module but `jorsl` itself, the others that it uses."""
    return {
        name: modules_used(path.read_text(encoding="utf-8"), module_name(path.with_name("__init__.py")))
        - {name}
        for name, path in MODULES.items()
        if name != "jorsl"
    }


def against_the_layers(imports):
    """Returns each pair of a module and one that it uses from a later layer."""
    layer = lambda module: LAYERS.index(module.split(".")[1])
    return [(user, used) for user in imports for used in sorted(imports[user]) if layer(used) > layer(user)]


def cycle_in(imports):
    """Returns the modules around one cycle of imports, or an empty list if there is none."""
    try:
        graphlib.TopologicalSorter(imports).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return []


def test_imports_run_one_way(imports):
    assert against_the_layers(imports) == []


def test_imports_have_no_cycle(imports):
    assert cycle_in(imports) == []


@pytest.mark.parametrize(("folder", "other"), [("bank", "refine"), ("refine", "bank")])
def test_the_batch_fits_do_not_import_each_other(imports, folder, other):
    is_in = lambda module, folder: module.split(".")[1:3] == ["fitting", folder]
    users = [module for module in imports if is_in(module, folder)]
    assert users
    assert [(user, used) for user in users for used in imports[user] if is_in(used, other)] == []


@pytest.mark.parametrize(
    ("source", "used"),
    [
        ("from jorsl.plants import drifting", "jorsl.plants"),
        ("from jorsl.sweeps import sweep", "jorsl.sweeps.sweep"),
        ("from jorsl import plants", "jorsl.plants"),
        ("from jorsl import simulate", "jorsl.api"),
        ("from jorsl import *", "jorsl.api"),
        ("from .. import plants", "jorsl.plants"),
        ("from ..plants import drifting", "jorsl.plants"),
        ("import jorsl.plants", "jorsl.plants"),
        ("import numpy, jorsl.plants as plants", "jorsl.plants"),
        ("import jorsl; jorsl.simulate(model)", "jorsl.api"),
        ("import jorsl; jorsl.plants.drifting(key)", "jorsl.plants"),
        ("import jorsl as library; library.simulate", "jorsl.api"),
        ("import jorsl.networks; jorsl.simulate", "jorsl.api"),
        ("def later():\n    from jorsl import plants", "jorsl.plants"),
    ],
)
def test_the_check_of_layers_catches_each_form_of_import(source, used):
    imports = {"jorsl.online.run": modules_used(source, "jorsl.online")}
    assert against_the_layers(imports) == [("jorsl.online.run", used)]


@pytest.mark.parametrize(
    "source",
    ["import jorsl; jorsl.__version__", "from jorsl import xla", "from . import learner", "import jax.numpy"],
)
def test_the_check_of_layers_allows_what_runs_the_right_way(source):
    assert against_the_layers({"jorsl.online.run": modules_used(source, "jorsl.online")}) == []


def test_the_check_of_cycles_catches_one_within_a_layer():
    imports = {
        "jorsl.online.run": modules_used("from jorsl.online import learner", "jorsl.online"),
        "jorsl.online.learner": modules_used("import jorsl.online.run", "jorsl.online"),
    }
    assert set(cycle_in(imports)) == set(imports)


def test_only_xla_leans_on_what_jax_may_change():
    unstable = re.compile(
        r"jax\.(_src|experimental|extend|interpreters|core\.(?!Tracer))|jaxlib|compiler_options"
    )
    outside = set(MODULES.values()) - set(PACKAGE.glob("xla/*.py"))
    assert [path for path in outside if unstable.search(path.read_text(encoding="utf-8"))] == []
