"""What cannot be read safely is refused, with the place, the cause and the remedy."""

import gzip
import pickle

import pytest

import privann
from privann import PrivannError, read_sets
from privann.readers import read_described
from privann.readers.options import Options
from privann.readers.sources import packing, rows, text
from privann.support import limits

PAIRS = "user,item,rating\nu1,Secret,4\nu1,Secret2,5\n"
LINES, BASKETS = {"layout": "lines"}, {"layout": "baskets"}
JSON = '{"id": 1, "items": ["Secret"]}\n'


@pytest.mark.parametrize(
    ("content", "keywords", "message"),
    [
        ("1 2 3\n4 5\n", {}, "an id or an item.*--layout lines.*--layout baskets"),
        ("1 2\n4 5\n", {}, "--layout pairs"),
        ("1 2 3\n4 5\n", {"top": 2}, "--layout lines"),
        ("1 2 3\n1 5 6\n1 7\n", {}, "line 3 has 2 cells where most have 3"),
        ("1 2 3 4 5 6 7 8 9\n" * 2, {}, "--layout baskets"),
        ("1 2 3 4 5 6 7 8 9\n" * 2, {"top": 9}, "--layout baskets"),
        ("item1,item2,item3\nSecret,b,c\nSecret,d,e\n", {}, "must not become ids"),
        ("Secret,b,c\nc,d,Secret\nSecret,c,b\n", {"header": False}, "must not become ids"),
        ("u1~Secret\nu1~b\n", {}, "one cell.*--separator"),
        ("u1,Secret;x\nu1,b;y\n", {}, "semicolon or by comma.*--separator"),
        ("u1\tSecret b\nu2\tc d e\n", LINES, "--item-separator space"),
        ("ann,Secret\nbob,tea\nbob,jam\n", {}, "line 1 may be a header.*--no-header"),
        ("Spring sales\n1 2 3\n4 5\n", LINES, "line 1 may be a header.*--skip-lines 1"),
        ("Spring sales\n1 2 3\n4 5\n", BASKETS, "line 1 may be a header"),
        ("a1,Secret\nuser,item\nz1,b\n", {}, "line 2 looks like a header.*--skip-lines 1"),
        ("0,7,1\n1,7,2\n2,8,1\n", {"layout": "pairs"}, "counts the rows.*--user-column"),
        ("7,2020-01-02,Secret\n7,2020-01-03,b\n", {}, "not clear which column holds the item"),
        ("ann Secret b\nbob c d\n", {}, "an id or an item"),
        ("1\t2,3\n2\t3\n3\t4\n", LINES, "--item-separator ,"),
        (PAIRS + "Total,2,9\n", {}, "line 4: it looks like a row of totals"),
        ("id,who,item\n1,a,Secret\n5,a,b\n", {}, "which column holds the user"),
        ("user,item,x,rating\nu1,Secret,1,2\n", {"top": 1}, "--value-column"),
        ("user,item\nu1,Secret\n", {"top": 1}, "no column for the value"),
        ("user,items\nu1,Secret b\nu2,c\n", {}, "list of items in one cell"),
        ('user,item\nu1,"[1, 2]"\nu2,[3]\n', {}, "list of items in one cell"),
        ("user,item,item\nu1,Secret,b\nu2,c,d\n", {}, "--layout lines"),
        (PAIRS, {"item_column": "film"}, 'no column "film".*"user", "item", "rating"'),
        ("u1,Secret\nu1,b\n", {"item_column": "film", "header": True}, "numbered from 0 to 1"),
        (PAIRS, {"user_column": 1, "item_column": "item"}, "different columns"),
        (PAIRS + "\n\nu2,,4\n", {}, "line 6: the item is empty.*skip_bad_rows=True"),
        (PAIRS + 'u2,"a\nb",4\n,Secret,4\n', {}, "line 6: the id is empty"),
        (PAIRS + "u2,Secret, b,4\n", {}, "line 4: it has 4 cells where the table has 3"),
        (PAIRS + "u2,4\n", {}, "line 4: it has 2 cells"),
        (PAIRS + 'u2,"Secret,4\nu2,b,4\n', {}, "line 4: a quotation mark opens"),
        (PAIRS + 'u2,"Secret,4\nu2,"b",4\n', {}, "line 4: a quotation mark opens"),
        (PAIRS + "# a, b, c\n", {}, "line 4: it looks like a comment"),
        (PAIRS + "u2,9.78031E+12,4\n", {}, "line 4: .*lost digits"),
        (PAIRS + "u2,9007199254740992.0,4\n", {}, "line 4: .*lost digits"),
        ("user;item\n1;7\n1;1.510\n", {}, "line 3: .*thousands separator"),
        ("5 1\n\n6 2 3\n5.0 4\n", LINES, 'line 4: the id "5" is repeated from line 1'),
        ("user,item\nu1,Кино\n".encode("cp1251"), {}, "line 2 .*--encoding"),
        ("user,item\nu1,Motörhead\n".encode("mac-roman"), {}, "line 2 .*--encoding"),
        ("user,item\nu1,é\n".encode() + b"u1,caf\xe9\n", {}, "line 3 is not UTF-8"),
        (PAIRS.encode("utf-16")[:-1], {}, "line 3 is not utf-16"),
        (PAIRS.encode("utf-16"), {"encoding": "cp1252"}, "byte-order mark says utf-16"),
        (b"u1,a\x00\xdc,1\n", {"encoding": "utf-16"}, "line 1 is not utf-16"),
        (PAIRS + "u2,a\0b,4\n", {}, "line 4 holds a zero byte"),
        (gzip.compress(PAIRS.encode(), mtime=0)[:-5], {}, "gzip data is damaged or cut short"),
        (pickle.dumps({1: [2]}), {}, "pickle"),
        ("[[1, 2], [3]]", {}, "JSON that holds lists.*--layout baskets"),
        ("", {}, "no users"),
        ("user,item\n", {}, "no users"),
        ("user,item\nu1,\n", {"skip_bad_rows": True}, "all rows were skipped"),
        (PAIRS + "u" * (limits.MAX_ID_BYTES + 1) + ",a,1\n", {}, "line 4: the id is longer"),
        (PAIRS + "u," + "Secret" * limits.MAX_ITEM_BYTES + ",1\n", {}, "line 4: the item is long"),
        (PAIRS + "u,a" + "\u0301\u0323" * 128 + ",1\n", {}, "line 4: .*255 combining marks"),
        (JSON + "\n" + JSON, {}, 'line 3: the id "1" is repeated'),
        (JSON + '{"id": 2, "items": "Secret"}', {}, 'line 2: "items" is not a list'),
        (JSON + '{"Secret": 2}', {}, 'line 2: there is no key "id"'),
        (JSON + '{"id": 2, "items": ["Secret"', {}, "line 2: not valid JSON"),
        (JSON + '{"id": 2, "items": ' + "[" * 9999, {}, "line 2: JSON is nested deeper"),
        ('{"id": 2, "items": [1.5]}\n{', {}, "line 1: the item is a number that is not whole"),
        ('{"id": 2, "items": [true]}', {}, "line 1: the item is neither"),
        ('{"id": 2, "items": ["\\ud800"]}', {}, "line 1: the item is not valid Unicode"),
        ('{"id": null, "items": []}', {}, "line 1: the id is empty"),
        (JSON, {"top": 3}, r"\(--top\) does not apply to a column of lists"),
        (JSON, {"layout": "matrix"}, r"\(--layout\) does not apply"),
        (PAIRS, {"sheet": "a"}, r"\(--sheet\) does not apply"),
        (PAIRS, LINES | {"min_value": 1}, "does not apply to the lines layout"),
        ("id,items\na,1,2\n", {"top": 1}, "does not apply to the lines layout"),
        (PAIRS, {"value_column": "rating"}, "no effect without"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_refusal_names_the_cause_and_no_item(read, content, keywords, message):
    with pytest.raises(PrivannError, match=message) as refusal:
        read(content, **keywords)
    assert "Secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("layout", "rows"),
        ("top", 0),
        ("top", 2.5),
        ("min_value", float("nan")),
        ("min_value", "4"),
        ("user_column", -1),
        ("user_column", True),
        ("encoding", "rot13"),
        ("encoding", "idna"),
        ("separator", ""),
        ("separator", '"'),
        ("header", "yes"),
        ("skip_lines", -1),
        ("decimal", ";"),
    ],
)
def test_a_bad_option_is_refused_by_name(read, name, value):
    with pytest.raises(PrivannError, match=name):
        read(PAIRS, **{name: value})


def test_a_missing_file_and_a_folder(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(PrivannError, match="cannot read") as refusal:
            read_sets(path)
        assert isinstance(refusal.value, OSError)


def test_our_own_files_are_named_for_what_they_are(tmp_path):
    scheme = privann.RRMinHash(epsilon=4, min_size=1, num_hashes=4)
    scheme.save(tmp_path / "scheme.json")
    with pytest.raises(PrivannError, match="it is a scheme"):
        read_sets(tmp_path / "scheme.json")
    for name in ("part.h5", "part.jsonl"):
        privann.save_sketches(scheme.sketch({"a[1]": [1, 2]}), tmp_path / name)
        with pytest.raises(PrivannError, match="it holds sketches"):
            read_sets(tmp_path / name)


def test_skipped_rows_are_counted(read, same):
    with pytest.warns(UserWarning, match=r"rows skipped: 3 \(the first is line 4: the item is"):
        sets = read(PAIRS + "u2,,1\nu3,a\nu3,b,x\nu4,c,4\n", min_value=4, skip_bad_rows=True)
    same(sets, {"u1": ["Secret", "Secret2"], "u4": ["c"]})


def test_a_skipped_basket_keeps_its_number(read, same):
    with pytest.warns(UserWarning, match="rows skipped: 1 "):
        same(read('1,2\n3,"4\n5,6\n', **BASKETS, skip_bad_rows=True), {0: [1, 2], 2: [5, 6]})


def test_a_header_known_only_by_its_shape_is_not_shown(saved):
    description = read_described(
        saved("ann,Secret,good\n1,2,3\n1,4,5\n4,2,1\n"), Options(item_column=1)
    ).description
    assert "header line 1" in map(str, description.findings)
    assert "Secret" not in f"{description.findings} {description.flags()} {description.id_warning}"


def test_names_from_a_file_cannot_drive_a_terminal(read):
    with pytest.raises(PrivannError, match=r"x1b\[2J") as refusal:
        read("user,item,\x1b[2J\nu1,a,b\n", item_column="film")
    assert "\x1b" not in str(refusal.value)


def test_the_limits_on_lines_and_on_unpacking(read, monkeypatch):
    monkeypatch.setattr(packing, "BLOCK_BYTES", 1 << 12)
    for module in (text, rows):
        monkeypatch.setattr(module, "MAX_LINE_BYTES", 1 << 18)
    monkeypatch.setattr(rows, "MAX_LINE_CELLS", 1 << 16)
    monkeypatch.setattr(packing, "EXPANSION_FLOOR_BYTES", 1 << 19)
    with pytest.raises(PrivannError, match="line 4 is longer than the limit"):
        read(PAIRS + "x" * (1 << 19))
    with pytest.raises(PrivannError, match="line 4 has more than the limit of 65,536 cells"):
        read(PAIRS + "," * (1 << 17))
    with pytest.raises(PrivannError, match="line 4 opens a quotation mark"):
        read(PAIRS + '"' + "u1,a,1\n" * (1 << 16))
    with pytest.raises(PrivannError, match="unpacks to more than the limit"):
        read(gzip.compress(PAIRS.encode() + b"\n" * (1 << 22), mtime=0))
