import os
from pathlib import Path

import hypothesis
import jax
import pytest

# Workers, notebooks and the commands that tests start all compile the same programs, and share them here.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.0,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=20, database=None
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def quick_compile():
    """For tests of many tiny programs, whose time would all go into optimising them."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="session")
def records(request):
    folder = Path(request.config.getoption("--records"))
    if not folder.is_dir():
        pytest.skip(f"no real records in {folder}; pass --records DIR")
    return folder
