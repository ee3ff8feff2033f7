"""The OpenAPI description is true, and the open routes serve what they should."""

import re
from pathlib import Path

import pytest
import schemathesis
from fastapi.testclient import TestClient
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from schemathesis import checks

import privann
from privann.service import Service, create_app
from privann.service.description import reports_body
from privann.service.server import Server
from tests.helpers import run_examples
from tests.service.population import SCHEME, report_of, sketches_of

WEB = Path(privann.__file__).parent / "web"
USERS = sketches_of(["ann", *range(12)])
CHECKS = [
    checks.not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with Service(SCHEME, tmp_path_factory.mktemp("service") / "data") as service:
        service.add(USERS)
        app = create_app(service, shortlists=True, rate_limit=10**6)
        with Server(app, port=0).in_background() as url:
            yield service, url


@pytest.fixture(scope="module")
def described(running):
    return schemathesis.openapi.from_url(f"{running[1]}/openapi.json")


def test_generated_requests_get_the_described_answers(described, running):
    service, _ = running
    tokens = [service.token("ann"), service.token(admin=True)]
    operations = [result.ok() for result in described.get_all_operations()]
    with_input = [op for op in operations if list(op.query) or list(op.path_parameters)]
    assert len(with_input) == 6
    statuses = set()

    @settings(max_examples=30, suppress_health_check=list(HealthCheck))
    @given(draw=st.data())
    def exercise(operation, mode, draw):
        case = draw.draw(operation.as_strategy(generation_mode=mode))
        if "id" in (case.query or {}) and draw.draw(st.booleans()):
            case.query["id"] = "ann"  # a drawn id is nobody's
        for token in tokens:
            answer = case.call(headers={"Authorization": f"Bearer {token}"}, timeout=120)
            case.validate_response(answer, checks=CHECKS)
            statuses.add(answer.status_code)
        service.add(USERS, replace=True)

    for operation in with_input:
        exercise(operation, schemathesis.GenerationMode.POSITIVE)
        if operation.method == "post" or len(list(operation.query)) > 1:  # any text is an id
            exercise(operation, schemathesis.GenerationMode.NEGATIVE)
    assert statuses >= {200, 204, 403, 404, 422}


def test_successes_are_as_described(described, running):
    service, _ = running
    headers = {"Authorization": f"Bearer {service.token(admin=True)}"}
    ann, new = (
        {"query": {"id": "ann"}},
        {"body": report_of("new"), "media_type": "application/json"},
    )
    for method, path, request, status in [
        ("GET", "/healthz", {}, 200),
        ("GET", "/v1/scheme", {}, 200),
        ("POST", "/v1/reports", new, 201),
        ("POST", "/v1/reports", new, 200),
        ("GET", "/v1/reports", ann, 200),
        ("GET", "/v1/neighbors", ann, 200),
        ("GET", "/v1/shortlist", ann, 200),
        ("GET", "/v1/export", {}, 200),
        ("DELETE", "/v1/reports", {"query": {"id": "new"}}, 204),
    ]:
        case = described[path][method].Case(**request)
        answer = case.call(headers=headers, timeout=120)
        assert answer.status_code == status
        case.validate_response(answer, checks=CHECKS)


@pytest.mark.parametrize(("size", "sketch"), [(1, "AA=="), (2, "AAA="), (3, "AAAA")])
def test_the_described_sketch_has_the_schemes_length(size, sketch):
    report = reports_body("", size)["requestBody"]["content"]["application/json"]["schema"]
    pattern = report["properties"]["sketch"]["pattern"]
    assert re.search(pattern, sketch)
    assert not re.search(pattern, "AAAA" + sketch)


def test_no_page_loads_from_elsewhere_and_shortlists_are_off(service):
    client = TestClient(create_app(service))
    assert [client.get(url).status_code for url in ("/docs", "/redoc", "/")] == [404] * 3
    assert "/v1/shortlist" not in client.get("/openapi.json").json()["paths"]


def test_a_wrong_method_is_told_the_right_ones(admin):
    answer = admin.put("/v1/reports")
    assert (answer.status_code, answer.headers["Allow"]) == (405, "DELETE, GET, POST")
    assert admin.head("/healthz").status_code == 200


def test_the_scheme_is_served_as_its_file(service, tmp_path):
    SCHEME.save(tmp_path / "scheme.json")
    served = TestClient(create_app(service)).get("/v1/scheme")
    assert served.content == (tmp_path / "scheme.json").read_bytes()


def test_the_clients_modules_are_served_and_nothing_else(service):
    client = TestClient(create_app(service))
    for path in {WEB / "privann.js", *WEB.glob("*.js")}:
        answer = client.get(f"/v1/client/{path.name}")
        assert answer.content == path.read_bytes()
        assert answer.headers["Content-Type"].startswith("text/javascript")
    for name in ("none.js", "package.json", "demo/demo.js", "..%2Fweb%2Fprivann.js", "%00.js"):
        assert client.get(f"/v1/client/{name}").status_code == 404


def test_the_examples_run(tmp_path, monkeypatch):
    for exported in (Service, create_app):
        (tmp_path / exported.__name__).mkdir()
        monkeypatch.chdir(tmp_path / exported.__name__)
        run_examples(exported)
