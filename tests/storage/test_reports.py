import base64
import json
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from privann import Index, NoisyMinHash, PrivannError, RRMinHash, load_sketches, save_sketches

SYMBOLS = RRMinHash(epsilon=4, min_size=1, num_hashes=5, buckets=3, seed=1)  # 10 bits
FLOATS = NoisyMinHash(epsilon=4, min_size=1, num_hashes=1, seed=1)


def report(scheme, user, sketch=None, **changes):
    encoded = base64.b64encode(bytes(scheme.sketch_bytes) if sketch is None else sketch).decode()
    return json.dumps({"id": user, "scheme": scheme.fingerprint, "sketch": encoded} | changes)


BAD_LINES = [
    (SYMBOLS, '{"id": "secret", ', "not valid JSON"),
    (SYMBOLS, '{"id": 2, "items": ["secret"]}', "not a report"),
    (SYMBOLS, '["secret"]', "not a report"),
    (SYMBOLS, "[" * 100_000, "nested deeper"),
    (SYMBOLS, '"' + "x" * 2**21, "longer than the limit"),
    (SYMBOLS, '{"id": 2, ' + report(SYMBOLS, 3)[1:], "same key twice"),
    (SYMBOLS, report(FLOATS, 2), f"another scheme.*{FLOATS.fingerprint}"),
    (SYMBOLS, report(SYMBOLS, 2).replace(SYMBOLS.fingerprint, "secret"), "malformed"),
    (SYMBOLS, report(SYMBOLS, 2, b"\0"), "wrong length: 1 bytes, not 2"),
    (SYMBOLS, report(SYMBOLS, 2).replace("AAA=", "secret!"), "base64"),
    (SYMBOLS, report(SYMBOLS, 2, b"\0\4"), "padding bits"),
    (SYMBOLS, report(SYMBOLS, 2, b"\3\0"), "symbol out of the range"),
    (SYMBOLS, report(SYMBOLS, "1"), r"repeated \(first on line 1\)"),
    (SYMBOLS, report(SYMBOLS, 2.5), "integer or text"),
    (SYMBOLS, report(SYMBOLS, None), "integer or text"),
    (SYMBOLS, report(SYMBOLS, "x" * 2000), "limit of 1,024"),
    (SYMBOLS, report(SYMBOLS, 2, version=2), "upgrade"),
    (SYMBOLS, report(SYMBOLS, 2, private="no"), "true or false"),
    (FLOATS, report(FLOATS, 2, struct.pack("<f", float("nan"))), "NaN"),
    (FLOATS, report(FLOATS, 2, struct.pack("<f", 3e38)), "out of range"),
    (FLOATS, report(FLOATS, 2, struct.pack("<f", 0.1)), "grid"),
]


@pytest.mark.parametrize(("scheme", "line", "cause"), BAD_LINES, ids=[b[2] for b in BAD_LINES])
def test_a_bad_line_stops_the_build_or_is_skipped_and_listed(scheme, line, cause, tmp_path):
    path = tmp_path / "reports.jsonl"
    path.write_text("\n".join([report(scheme, 1), "", line, report(scheme, 2)]))
    with pytest.raises(PrivannError, match=rf"reports\.jsonl, line 3: .*{cause}") as caught:
        Index.from_files([path], scheme)
    assert "secret" not in str(caught.value)
    with pytest.warns(UserWarning, match=rf"skipped 1 bad report:\n.*line 3: .*{cause}"):
        assert Index.from_files([path], scheme, skip_bad_reports=True).ids.tolist() == [1, 2]


def test_an_id_from_an_earlier_file_is_a_bad_line(tmp_path):
    paths = [tmp_path / "a.jsonl", tmp_path / "b.jsonl"]
    paths[0].write_text(report(SYMBOLS, "u"))
    paths[1].write_text(report(SYMBOLS, "v") + "\n" + report(SYMBOLS, "u"))
    with pytest.raises(PrivannError, match=r"b\.jsonl, line 2: .*earlier file"):
        Index.from_files(paths, SYMBOLS)
    with pytest.warns(UserWarning, match="skipped 1"):
        assert list(Index.from_files(paths, SYMBOLS, skip_bad_reports=True)) == ["u", "v"]


def test_reports_need_their_scheme(tmp_path):
    with pytest.raises(PrivannError, match="--scheme"):
        load_sketches(tmp_path / "reports.jsonl")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_marked_encodings_and_windows_line_ends_are_read(encoding, tmp_path):
    lines = [report(SYMBOLS, "?", received="noon").replace("?", "é"), report(SYMBOLS, 2), ""]
    (tmp_path / "reports.jsonl").write_bytes("\r\n".join(lines).encode(encoding))
    assert load_sketches(tmp_path / "reports.jsonl", SYMBOLS).ids.tolist() == ["é", "2"]


def test_an_id_in_an_unmarked_code_page_is_refused_not_garbled(tmp_path):
    (tmp_path / "reports.jsonl").write_bytes(
        report(SYMBOLS, "?").replace("?", "é").encode("cp1252")
    )
    with pytest.raises(PrivannError, match=r"line 1: .*UTF-8"):
        load_sketches(tmp_path / "reports.jsonl", SYMBOLS)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@settings(max_examples=300)
@given(
    st.sampled_from(["id", "scheme", "sketch", "private", "version"]), JSON, st.binary(max_size=3)
)
def test_any_field_value_gives_sketches_or_a_refusal(tmp_path_factory, field, value, tail):
    path = tmp_path_factory.getbasetemp() / "fuzz.jsonl"
    fields = json.loads(report(SYMBOLS, 1)) | {field: value}
    path.write_bytes(json.dumps(fields).encode() + b"\n" + tail)
    try:
        outcome = len(load_sketches(path, SYMBOLS))
    except PrivannError as error:
        outcome = str(error).count("fuzz.jsonl, line")
    assert outcome == 1


def test_a_device_whose_only_report_is_bad_is_skipped(tmp_path):
    (tmp_path / "reports.jsonl").write_text(report(FLOATS, 1))
    with pytest.warns(UserWarning, match="another scheme"):
        assert not len(load_sketches(tmp_path / "reports.jsonl", SYMBOLS, skip_bad_reports=True))


def test_ids_that_a_double_would_round_are_written_as_text(tmp_path):
    save_sketches(SYMBOLS.sketch({2**53: [1], 2**53 + 1: [1]}), tmp_path / "reports.jsonl")
    lines = (tmp_path / "reports.jsonl").read_text().splitlines()
    assert [json.loads(line)["id"] for line in lines] == [2**53, str(2**53 + 1)]
