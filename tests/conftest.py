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
