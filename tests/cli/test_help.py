import subprocess
import sys

import pytest

from jorsl.cli.about import COMMANDS, LEARNERS
from jorsl.identifiers.presets import PRESETS

WATCHED = """
import atexit, sys
from jorsl.cli import main
atexit.register(lambda: print(sorted({"jax", "numpy", "scipy", "matplotlib"} & set(sys.modules))))
main()
"""


@pytest.mark.parametrize(
    "words",
    [
        ["--help"],
        ["--version"],
        ["identify", "log.csv", "--lerner", "auto"],
        ["identify", "log.csv", "--learner", "none"],
        ["identify", "log.csv", "--lags", "few"],
        *([command, "--help"] for command in COMMANDS),
    ],
    ids=" ".join,
)
def test_help_and_misused_flags_load_no_library(words):
    done = subprocess.run([sys.executable, "-c", WATCHED, *words], capture_output=True, text=True)
    assert done.returncode == (0 if words[-1].startswith("--") else 2)
    assert done.stdout.splitlines()[-1] == "[]"


def test_help_names_every_preset():
    assert tuple(PRESETS) == LEARNERS
