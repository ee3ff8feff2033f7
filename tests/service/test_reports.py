"""POST, GET and DELETE /v1/reports, and the export."""

import base64
import json
import resource

import pytest

from privann import Index, RRBloom
from tests.service.population import (
    by_id,
    bytes_in,
    json_lines,
    on_both_stores,
    report_of,
    reports_of,
    sketches_of,
)

REPORTS = "/v1/reports"
SECRET = "a private item"
OTHER = RRBloom(epsilon=2, num_bits=256, seed=2)


def receipt(added=0, replaced=0, unchanged=0, private=True):
    return {"added": added, "replaced": replaced, "unchanged": unchanged, "private": private}


def outcome(answer):
    return answer.status_code, answer.json()


def test_the_life_of_a_report(client_of, data, recwarn):
    ann, first, second = client_of("ann"), report_of("ann", 1), report_of("ann", 2)
    old, new = (base64.b64decode(report["sketch"]) for report in (first, second))
    assert ann.get(f"{REPORTS}?id=ann").json() == {"stored": False}
    assert outcome(ann.post(REPORTS, json=first)) == (201, receipt(added=1))
    assert old in bytes_in(data)
    assert ann.get(f"{REPORTS}?id=ann").json() == {"stored": True}
    assert outcome(ann.post(REPORTS, json=first)) == (200, receipt(unchanged=1))

    refused = ann.post(REPORTS, json=second)
    assert refused.status_code == 409
    assert "replace=true" in refused.json()["detail"]
    assert new not in bytes_in(data)
    assert outcome(ann.post(f"{REPORTS}?replace=true", json=second)) == (201, receipt(replaced=1))
    assert old not in bytes_in(data)
    assert ann.post(f"{REPORTS}?replace=true", json=second).status_code == 200

    for _ in range(2):
        assert ann.delete(f"{REPORTS}?id=ann").status_code == 204
        assert new not in bytes_in(data)
    assert ann.get("/v1/neighbors?id=ann").status_code == 404
    assert ann.post(REPORTS, json=first).status_code == 201
    assert not [warning for warning in recwarn if "ann" in str(warning.message)]


@pytest.mark.parametrize(("one", "other"), [(42, "42"), ("e\u0301", "\u00e9"), (2**70, str(2**70))])
@on_both_stores
def test_two_spellings_are_one_user(one, other, client_of):
    assert client_of(one).post(REPORTS, json=report_of(other)).status_code == 201
    assert client_of(other).post(REPORTS, json=report_of(one)).status_code == 200
    assert client_of(other).post(REPORTS, json=report_of(one, 1)).status_code == 409
    assert client_of(other).delete(REPORTS, params={"id": one}).status_code == 204
    assert client_of(one).get(REPORTS, params={"id": other}).json() == {"stored": False}


@pytest.mark.parametrize("media_type", ["application/x-ndjson", "text/plain"])
@on_both_stores
def test_an_admin_sends_json_lines(media_type, admin, exported):
    sketches = sketches_of(range(400))
    admin.post(REPORTS, content=json_lines(reports_of(sketches[:5])))
    body = "\ufeff" + json_lines(reports_of(sketches)).replace("\n", "\r\n\r\n")
    answer = admin.post(REPORTS, content=body, headers={"Content-Type": media_type})
    assert outcome(answer) == (201, receipt(added=395, unchanged=5))
    assert by_id(exported(admin.get("/v1/export").content)) == by_id(sketches)


@on_both_stores
def test_a_batch_is_stored_whole_or_not_at_all(admin, service):
    admin.post(REPORTS, json=report_of("ann"))
    for last, status, words in [
        (report_of("ann", 1), 409, '"ann"'),
        (report_of("cy", sketch="AAAA"), 422, "line 2"),
        (report_of("bob", 1), 422, "repeated"),
    ]:
        answer = admin.post(REPORTS, content=json_lines([report_of("bob"), last]))
        assert answer.status_code == status
        assert words in answer.json()["detail"]
    assert list(service.index) == ["ann"]


def test_one_report_may_span_lines(client_of):
    body = json.dumps(report_of("ann"), indent=2)
    assert client_of("ann").post(REPORTS, content=body).status_code == 201
    detail = client_of("ann").post(REPORTS, content=body[:-1]).json()["detail"]
    assert f"character {len(body)})" in detail
    assert "bad line" not in detail


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("", "empty"),
        (SECRET, "not valid JSON"),
        (SECRET.encode("utf-16"), "not UTF-8"),
        (json.dumps([SECRET]), "not a report"),
        (json.dumps({"id": "ann", "items": [SECRET]}), "not a report"),
        ("[" * 4000, "nested"),
        (json.dumps(report_of("ann", sketch=[SECRET])), "base64"),
        (json.dumps(report_of("ann", sketch=SECRET)), "base64"),
        (json.dumps(report_of("ann", sketch="AAAA")), "wrong length"),
        (
            json.dumps(report_of("ann", sketch=base64.b64encode(b"\xff" * 32).decode())),
            "the sketch",
        ),
        (json.dumps(report_of("ann", scheme=SECRET)), "another scheme"),
        (json.dumps(report_of("ann", private=SECRET)), "true or false"),
        (json.dumps({**report_of("ann"), "id": [SECRET]}), "integer or text"),
        (json.dumps({**report_of("ann"), "id": "\ud800"}), "surrogate"),
        (json.dumps(reports_of(sketches_of(["ann"], 0, OTHER))[0]), "another scheme"),
    ],
    ids=range(15),
)
def test_a_bad_report_is_refused_without_an_echo(body, words, client_of, service):
    answer = client_of("ann").post(REPORTS, content=body)
    assert answer.status_code == 422
    assert words in answer.json()["detail"]
    assert SECRET not in answer.text
    assert len(service.index) == 0


@on_both_stores
def test_a_report_that_is_not_private_marks_the_export_while_it_is_there(admin, exported):
    def export_is_private():
        return exported(admin.get("/v1/export").content).private

    batch = json_lines([report_of("ann"), report_of("bob", private=False)])
    assert outcome(admin.post(REPORTS, content=batch)) == (201, receipt(added=2, private=False))
    assert not export_is_private()
    unmarked = admin.post(REPORTS, json=report_of("bob"))
    assert outcome(unmarked) == (200, receipt(unchanged=1, private=False))
    assert not export_is_private()
    admin.delete(f"{REPORTS}?id=bob")
    assert export_is_private()
    assert admin.post(REPORTS, json=report_of("ann", private=False)).status_code == 200
    assert not export_is_private()


@pytest.mark.parametrize("ids", [[], [30, -4, 100, 2], ["cy", "ann", "dee", "bob"]], ids=str)
def test_the_export_is_an_index_sorted_by_id(ids, admin, data, tmp_path):
    for user in ids:
        admin.post(REPORTS, json=report_of(user))
    files = set(data.iterdir())
    (tmp_path / "index.h5").write_bytes(admin.get("/v1/export").content)
    assert list(Index.load(tmp_path / "index.h5")) == sorted(ids)
    assert set(data.iterdir()) == files


def test_a_full_disk_refuses_writes_and_goes_on_answering(admin, service, data, exported, caplog):
    first, more = sketches_of(range(100)), json_lines(reports_of(sketches_of(range(100, 1000))))
    service.add(first)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    full = (data / "reports.sqlite").stat().st_size
    resource.setrlimit(resource.RLIMIT_FSIZE, (full, before[1]))
    try:
        refusals = [admin.post(REPORTS, content=more) for _ in range(2)]
        statuses = [
            admin.get("/v1/neighbors?id=1").status_code,
            admin.get("/v1/neighbors?id=100").status_code,
            admin.post(REPORTS, json=reports_of(first)[0]).status_code,
        ]
        export = admin.get("/v1/export").content
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [refusal.status_code for refusal in refusals] == [507, 507]
    assert "disk is full" in refusals[0].text
    assert str(data) not in refusals[0].text
    assert caplog.text.count("free some space") == 1
    assert statuses == [200, 404, 200]
    assert by_id(exported(export)) == by_id(first)
    assert outcome(admin.post(REPORTS, content=more)) == (201, receipt(added=900))


@on_both_stores
def test_merging_is_safe_to_repeat_and_cannot_undo_an_erasure(admin, exported):
    def post(seed, query):
        return admin.post(f"/v1/reports?{query}", json=report_of("ann", seed)).status_code

    assert [post(seed, "merge=true") for seed in (0, 1, 0, 1)] == [201, 201, 200, 200]
    both = sketches_of(["ann"], 0).packed | sketches_of(["ann"], 1).packed
    assert exported(admin.get("/v1/export").content).packed.tobytes() == both.tobytes()
    assert post(2, "merge=true&replace=true") == 422
    admin.delete("/v1/reports?id=ann")
    assert post(1, "merge=true&if_stored=true") == 404
