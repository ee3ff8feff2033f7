import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Derandomised so that a run can be repeated; no deadline, since the first example compiles kernels.
settings.register_profile(
    "privann",
    deadline=None,
    derandomize=True,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("privann")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real data sets, which their licences keep out of the repository."""
    if not os.environ.get("PRIVANN_DATA"):
        pytest.skip("PRIVANN_DATA is not set; it names the folder of real data sets")
    return Path(os.environ["PRIVANN_DATA"])


# What `-m quick` runs: from sets to an index and its files.
QUICK = (
    "tests/formats/test_released.py",
    "tests/privacy/",
    "tests/schemes/",
    "tests/search/test_index.py",
    "tests/sets/",
    "tests/storage/test_reports.py",
    "tests/storage/test_scheme_files.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(QUICK):
        item.add_marker("quick")
