"""What an operator sees: readiness, metrics, connections, and the app inside another."""

import socket
import sqlite3
import tracemalloc

import pytest
from fastapi import FastAPI
from fastapi.testclient import TestClient

from privann import PrivannError
from privann.service import Service, core, create_app, limits
from privann.service.errors import DiskFullError
from privann.service.server import Server
from privann.service.stores import sqlite_file
from tests.service.population import SCHEME, eventually, report_of, sketches_of


def test_ready_means_that_the_store_takes_writes(service, admin, monkeypatch):
    def fail():
        raise DiskFullError("the disk is full")

    eventually(lambda: admin.get("/readyz").status_code == 200)
    monkeypatch.setattr(core, "_PROBE_SECONDS", 0)
    monkeypatch.setattr(service._store, "probe", fail)
    assert [admin.get(path).status_code for path in ("/readyz", "/healthz")] == [503, 200]


def test_metrics_count_routes_and_name_nobody(client_of):
    ann = client_of("secret")
    ann.post("/v1/reports", json=report_of("secret"))
    for path in ("/v1/neighbors?id=secret", "/secret", "/v1/client/secret.js"):
        ann.get(path)
    assert ann.get("/metrics").status_code == 403
    text = client_of().get("/metrics").text
    assert 'privann_requests_total{method="POST",route="/v1/reports",status="201"} 1.0' in text
    assert "privann_users 1.0" in text
    assert "secret" not in text


@pytest.mark.parametrize("mishap", ["deleted", "emptied"])
def test_a_folder_that_lost_its_store_is_refused(service, data, mishap):
    service.close()
    store = data / "reports.sqlite"
    store.unlink() if mishap == "deleted" else store.write_bytes(b"")
    with pytest.raises(PrivannError, match=r"reports\.sqlite"):
        Service(SCHEME, data)


def test_commits_are_synced(data, monkeypatch):
    def connect(*arguments, **options):
        opened.append(real(*arguments, **options | {"check_same_thread": False}))
        return opened[-1]

    real, opened = sqlite3.connect, []
    monkeypatch.setattr(sqlite3, "connect", connect)
    with Service(SCHEME, data, prior=False):
        assert opened[-1].execute("PRAGMA synchronous").fetchone()[0] >= 2
        assert opened[-1].execute("PRAGMA fullfsync").fetchone() == (1,)


def test_users_who_come_and_go_leave_neither_pages_nor_memory(service, data, monkeypatch):
    def churn(rounds):
        for _ in range(rounds):
            service.add(sketches)
            service.remove(sketches.ids)
        return (data / "reports.sqlite").stat().st_size

    monkeypatch.setattr(sqlite_file, "_BLOBS_A_CONNECTION", 100)
    sketches = sketches_of(range(1000))
    size = churn(3)
    tracemalloc.start()
    try:
        churn(3)
        before = tracemalloc.get_traced_memory()[0]
        assert churn(60) <= 1.5 * size
        assert tracemalloc.get_traced_memory()[0] - before < 100_000
    finally:
        tracemalloc.stop()


def test_a_connection_that_sends_no_whole_request_is_closed(service, monkeypatch):
    monkeypatch.setattr(limits, "HEAD_SECONDS", 0.2)
    with Server(create_app(service), port=0).in_background() as url:
        for sent in (b"", b"GET /hea"):
            with socket.create_connection(("127.0.0.1", int(url.split(":")[-1])), 30) as idle:
                idle.sendall(sent)
                assert idle.recv(100) == b""


def test_inside_another_app(service):
    outer = FastAPI()
    outer.mount("/near", create_app(service))
    client = TestClient(outer)
    assert client.put("/near/v1/reports").headers["Allow"] == "DELETE, GET, POST"
    assert client.get("/near/openapi.json").json()["servers"][0]["url"] in (".", "/near")
