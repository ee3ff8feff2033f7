import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from privann import NoisyMinHash, PrivacyWarning, PrivannError, RRMinHash, load_scheme
from privann.schemes.scheme import mechanism_of
from privann.schemes.scheme_file import parse_scheme
from tests import reference
from tests.helpers import one_of_each
from tests.storage.test_reports import JSON

SETTING = {"epsilon": 4, "min_size": 20, "num_hashes": 20, "seed": 1}


def forged(scheme, **changes):
    """An edited file with a right fingerprint, as a dishonest curator would make it."""
    fields = json.loads(mechanism_of(scheme).to_json()) | changes
    return json.dumps(fields | {"fingerprint": reference.fingerprint(fields)}).encode()


@pytest.mark.parametrize("scheme", one_of_each(), ids=repr)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_scheme_comes_back_equal(scheme, encoding, tmp_path):
    path = tmp_path / "scheme.json"
    scheme.save(path)
    fields = json.loads(path.read_text())
    assert (fields["fingerprint"], fields["private"]) == (
        reference.fingerprint(fields),
        scheme.private,
    )
    path.write_text(json.dumps(fields, sort_keys=True).replace(".0,", ","), encoding)
    loaded = load_scheme(path)
    assert (loaded, type(loaded), loaded.guarantee) == (scheme, type(scheme), scheme.guarantee)


@pytest.mark.parametrize("calibration", ["exact", "paper"])
@pytest.mark.parametrize(
    ("kind", "field", "factor"),
    [
        (RRMinHash, "position_epsilon", 1.002),
        (RRMinHash, "epsilon", 0.9),
        (RRMinHash, "min_size", 0.25),
        (NoisyMinHash, "noise_scale", 0.998),
        (NoisyMinHash, "delta", 0.9),
        (NoisyMinHash, "protected_items", 2),
    ],
)
def test_noise_that_does_not_give_the_stated_guarantee_is_refused(kind, field, factor, calibration):
    scheme = kind(**SETTING, calibration=calibration)
    value = getattr(scheme, field)
    with pytest.raises(PrivannError, match="stated guarantee"):
        parse_scheme(forged(scheme, **{field: type(value)(value * factor)}))


def test_the_stored_noise_is_used_if_it_is_enough():
    assert parse_scheme(forged(RRMinHash(**SETTING), position_epsilon=0.5)).position_epsilon == 0.5


def test_loading_a_paper_scheme_that_misses_its_delta_warns():
    with pytest.warns(PrivacyWarning):
        scheme = NoisyMinHash(epsilon=4, min_size=500, num_hashes=20, calibration="paper")
    with pytest.warns(PrivacyWarning, match=r"true δ of 0\.00922"):
        parse_scheme(forged(scheme))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "newer.*upgrade"),
        ({"hash_version": 2}, "newer.*upgrade"),
        ({"format": "other"}, "not a privann scheme"),
        ({"mechanism": "other"}, "mechanism must be"),
        ({"seed": None}, 'lacks the field "seed"'),
        ({"seed": 2}, "fingerprint"),
        ({"private": False}, "fingerprint"),
        ({"note": 1}, 'unknown field "note"'),
        ({"num_hashes": 10**9}, "num_hashes must be"),
    ],
)
def test_edited_and_newer_files_are_refused(changes, message):
    with pytest.raises(PrivannError, match=message):
        parse_scheme(
            json.dumps(json.loads(mechanism_of(RRMinHash(**SETTING)).to_json()) | changes).encode()
        )


@pytest.mark.parametrize("content", [b"", b"\x89HDF\xff", b"[" * 9999, b"1" * 9999, b" " * 70_000])
def test_other_files_are_refused(content):
    with pytest.raises(PrivannError, match="not a privann scheme"):
        parse_scheme(content)


@settings(max_examples=400)
@given(st.sampled_from(one_of_each()), st.data())
def test_any_field_value_gives_the_same_scheme_or_a_refusal(scheme, data):
    fields = json.loads(mechanism_of(scheme).to_json())
    fields[data.draw(st.sampled_from(sorted(fields)))] = data.draw(JSON)
    try:
        loaded = parse_scheme(json.dumps(fields).encode())
    except PrivannError:
        loaded = scheme
    assert loaded == scheme
