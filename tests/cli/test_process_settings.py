import os
import subprocess
import sys

import pytest

LEVEL = "TF_CPP_MIN_LOG_LEVEL"
PRINT_LEVEL = f"import os; print(os.environ['{LEVEL}'])"
TAKE_OVER = "from jorsl.cli.process import take_over_process; take_over_process()"


def level_after(code, inherited=None):
    environment = {name: value for name, value in os.environ.items() if name != LEVEL}
    if inherited is not None:
        environment[LEVEL] = inherited
    command = [sys.executable, "-c", f"{code}; {PRINT_LEVEL}"]
    return subprocess.check_output(command, env=environment, text=True).strip()


@pytest.mark.parametrize(("inherited", "expected"), [(None, "3"), ("0", "0")])
def test_the_command_silences_xlas_log_unless_the_user_chose_a_level(inherited, expected):
    assert level_after(TAKE_OVER, inherited) == expected


def test_a_command_that_is_started_by_a_program_with_jax_is_as_silent():
    assert level_after(TAKE_OVER, inherited=level_after("import jax")) == "3"
