import logging

import pytest
from fastapi.testclient import TestClient

from privann import load_sketches
from privann.service import Service, create_app
from tests.cli.conftest import run  # noqa: F401
from tests.service.population import SCHEME


@pytest.fixture
def data(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def service(data):
    with Service(SCHEME, data, prior=False) as service:
        yield service


@pytest.fixture
def client_of(service):
    """Makes a client of one app, for a user or, without an id, for an admin."""
    app = create_app(service, shortlists=True)

    def client_of(user=None):
        token = service.token(user, admin=user is None)
        return TestClient(app, headers={"Authorization": f"Bearer {token}"})

    return client_of


@pytest.fixture
def admin(client_of):
    return client_of()


@pytest.fixture
def exported(tmp_path):
    """Reads the sketches of an export."""

    def exported(content):
        (tmp_path / "export.h5").write_bytes(content)
        return load_sketches(tmp_path / "export.h5")

    return exported


@pytest.fixture(autouse=True)
def _logging_is_on():
    """The cluster that other tests share silences all logs of this process while it lives."""
    before = logging.root.manager.disable
    logging.disable(logging.NOTSET)
    yield
    logging.disable(before)
