import gc
import os
import sys
from pathlib import Path

import hypothesis
import jax
import pytest

# Most of the suite's time is compilation. Workers, notebooks and commands share their programs in a cache.
CACHE = {
    "jax_compilation_cache_dir": str(Path(__file__).parents[1] / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0.0,
    "jax_traceback_in_locations_limit": 0,
}
for name, value in CACHE.items():
    jax.config.update(name, value)
    os.environ[name.upper()] = str(value)
# XLA logs a false alarm at each program that it loads, and JAX warns of one that is still being written.
os.environ |= {
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "PYTHONWARNINGS": "ignore:Error reading persistent compilation cache",
}
if jax.__version_info__ < (0, 11):
    # The older code generator takes half the time. The notebooks run without this, as a user's programs do.
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
gc.set_threshold(100_000)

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


@pytest.fixture(autouse=True)
def outside_a_notebook(request, monkeypatch):
    """Running the notebooks imports ipykernel, after which progress bars would appear unasked in later tests."""
    if request.path.name != "test_notebooks.py":
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
