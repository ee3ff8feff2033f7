"""Round trips against plain Python, and damaged files."""

import csv
import gzip
import io
import json
import random
from contextlib import contextmanager, nullcontext, suppress
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from privann import PrivannError
from privann.readers import read_described
from privann.readers.options import Options
from privann.readers.sources import packing, text
from privann.support.progress import listening

WORDS = st.text("ab07 ,;:|\t\n\"'é\u0308語😀", min_size=1, max_size=6).filter(
    lambda word: word == word.strip() and not set(word) <= set("07,' ")
)
TOKENS = WORDS | st.integers(-(2**65), 2**65) | st.integers(0, 3)
PAIRS = st.lists(
    st.tuples(st.sampled_from(["u", 7, "07", "a\nb"]), TOKENS, st.integers(-2, 2)), min_size=1
)


@contextmanager
def blocks_of(size):
    """Makes rows, quoted cells, characters and CRLF straddle the ends of blocks."""
    with patch.object(packing, "BLOCK_BYTES", size), patch.object(text, "SAMPLE_BYTES", 30):
        yield


def as_csv(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


@given(
    PAIRS,
    st.sampled_from(",;\t| "),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(7, 60),
)
def test_what_the_csv_module_writes_is_read_back(read, same, pairs, mark, quoting, encoding, size):
    text = as_csv([("user", "item", "value"), *pairs], delimiter=mark, quoting=quoting)
    expected = {}
    for user, item, _ in pairs:
        expected.setdefault(user, []).append(item)
    same(read(text.encode(encoding)), expected)
    with blocks_of(size):
        same(read(text.encode(encoding), separator=mark), expected)


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 6), st.integers(-2, 2)), min_size=1),
    st.integers(1, 4),
    st.none() | st.integers(-2, 3),
)
def test_top_and_min_value_match_sorting_by_hand(read, same, pairs, top, min_value):
    expected = {user: [] for user, _, _ in pairs}
    for user, item, value in sorted(pairs, key=lambda pair: -pair[2]):
        wanted = min_value is None or value >= min_value
        if wanted and item not in expected[user] and len(expected[user]) < top:
            expected[user].append(item)
    with blocks_of(32):
        same(
            read(as_csv([("user", "item", "value"), *pairs]), top=top, min_value=min_value),
            expected,
        )


@given(PAIRS, st.integers(7, 60))
def test_a_refusal_names_the_true_line(read, pairs, size):
    text = as_csv([("user", "item", "value"), *pairs]) + "\r\n"
    line = text.count("\n") + 1
    with blocks_of(size), pytest.raises(PrivannError, match=f"line {line}: the item is empty"):
        read(text + "u,,1\r\nu,a,1\r\n", separator=",")


@given(st.dictionaries(st.integers(), st.lists(st.text(min_size=1) | st.integers()), min_size=1))
def test_json_lines_agree_with_a_mapping(read, same, sets):
    lines = (json.dumps({"id": k, "items": v}, ensure_ascii=False) for k, v in sets.items())
    same(read("\n".join(lines)), sets)


def test_a_legacy_letter_far_down_decides_the_encoding(read, same):
    text = "user,item\n" + "u1,tea\n" * 20 + "u1,café\n"
    with blocks_of(16):
        same(read(text.encode("cp1252")), {"u1": ["tea", "café"]})
        with pytest.raises(PrivannError, match="line 33 is not UTF-8"):
            read(text.encode() + b"u1,tea\n" * 10 + b"u1,caf\xe9\n")


def test_progress_adds_up_to_the_size_of_the_file(read):
    content, totals, steps = gzip.compress(b"user,item\nu1,a\n", mtime=0), [], []
    with listening(lambda label, total: totals.append(total) or nullcontext(steps.append)):
        read(content)
    assert totals == [sum(steps)] == [len(content)]


def test_damaged_text_is_read_or_refused(saved):
    samples = [
        b'Title\n,user,item,rating\n0,u1,"a,b",4.5\n1,u1,7.0,3\n2,u2,\xc3\xa9,1\n',
        b"1 2 3\n4 5\n6 7 8 9\n",
        b'{"id": 1, "items": ["a", 2]}\n{"id": "b", "items": []}\n',
    ]
    pieces = [b"", b"::", b"null", b"e+30", *(bytes([byte]) for byte in b'",;\t\n\r #[{.0\0\xff')]
    choices = [{}, {"top": 1}, {"layout": "lines"}, {"layout": "baskets"}, {"skip_bad_rows": True}]
    draw, read = random.Random(0), 0
    for _ in range(600):
        content = bytearray(draw.choice(samples))
        for _ in range(draw.randint(1, 3)):
            at = draw.randrange(len(content) + 1)
            content[at : at + draw.choice([0, 1, 9])] = draw.choice(pieces)
        with suppress(PrivannError):
            read_described(saved(bytes(content)), Options(**draw.choice(choices)))
            read += 1
    assert 60 < read < 540


def test_a_damaged_gzip_file_is_never_read_as_other_data(read, same):
    whole = gzip.compress(b"user,item\nu1,a\nu1,b\nu2,c\n", mtime=0)
    for at in range(1, len(whole)):
        with pytest.raises(PrivannError):
            read(whole[:at])
        with suppress(PrivannError):
            sets = read(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
            same(sets, {"u1": ["a", "b"], "u2": ["c"]})
