import os
from unittest import mock

import pytest


@pytest.fixture(scope="package")
def shared_cluster():
    pytest.importorskip("distributed")
    from privann.cluster.clients import local_client

    # Dask sets OMP_NUM_THREADS and others in this process, for its workers to inherit.
    with mock.patch.dict(os.environ), local_client(2) as client:
        yield client


@pytest.fixture
def client(shared_cluster):
    """Two worker processes on loopback. One that an earlier test killed has been replaced."""
    shared_cluster.wait_for_workers(2, timeout=120)
    return shared_cluster
