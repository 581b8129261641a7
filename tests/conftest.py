import os
import sys
import zlib

# Small matrices gain nothing from threads, which only fight with parallel test runs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("CONSTRAINKF_EXAMPLES", "100")),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_addoption(parser):
    parser.addoption("--one-in", type=int, default=1, help="run about one test in so many")


def pytest_collection_modifyitems(config, items):
    """A fixed sample, which differs between tox environments."""
    one_in, salt = config.getoption("--one-in"), os.environ.get("TOX_ENV_NAME", "")
    left_out = {item for item in items if zlib.crc32(f"{salt}{item.nodeid}".encode()) % one_in}
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]
