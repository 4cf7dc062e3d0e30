import os

# The workers have a core each, and BLAS's idle threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--records", default="records", help="folder of real records; tests skip without it")


def pytest_configure(config):
    # xdist would begin with the files that have most tests, and end with one worker alone on the notebooks.
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    slowest = ("test_notebooks.py", "test_docs.py", "test_plants.py", "test_refine.py", "test_auto.py")
    items.sort(key=lambda item: item.path.name not in slowest)
