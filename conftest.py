import os

# The workers have a core each, and BLAS's idle threads would spin on the other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_addoption(parser):
    parser.addoption("--records", default="records", help="folder of real records; tests skip without it")
