"""Compressed files, folders of parts, and long JSON."""

import json

import pytest

from privann import PrivannError, read_sets
from privann.readers.sources import json_values, packing, text
from tests.readers.shapes import PACKINGS, as_parquet, zipped

TABLE = b"user,item\nu1,a\nu1,b\nu2,c\n"
SETS = {"u1": ["a", "b"], "u2": ["c"]}
ROWS = [["user", "item"], ["u1", "a"], ["u1", "b"], ["u2", "c"]]
STREAMS = [name for name in PACKINGS if name != "zip"]


@pytest.fixture
def folder(tmp_path):
    def fill(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_bytes(content)
        return tmp_path

    return fill


@pytest.mark.parametrize("name", PACKINGS)
def test_a_packed_file_that_is_cut_short_is_refused(read, same, name):
    whole = PACKINGS[name](TABLE)
    same(read(whole), SETS)
    for size in range(12, len(whole), 3):
        with pytest.raises(PrivannError, match="damaged or cut short"):
            read(whole[:size])


@pytest.mark.parametrize("name", STREAMS)
def test_streams_end_to_end_are_all_read_or_refused(read, same, name):
    first, second = PACKINGS[name](TABLE[:20]), PACKINGS[name](TABLE[20:])
    same(read(first + second), SETS)
    with pytest.raises(PrivannError, match="damaged"):
        read(first + b"?" + second[1:])


@pytest.mark.parametrize("name", PACKINGS)
def test_no_packing_unpacks_without_bound(read, monkeypatch, name):
    monkeypatch.setattr(packing, "EXPANSION_FLOOR_BYTES", 0)
    with pytest.raises(PrivannError, match="unpacks to more than the limit"):
        read(PACKINGS[name](TABLE + b"\n" * (1 << 20)))


def test_a_zip_archive_holds_one_table(read, same):
    same(read(zipped(TABLE, "README.txt", "__MACOSX/export/._table")), SETS)
    with pytest.raises(PrivannError, match=r'holds 2 files.*"tags\.csv"'):
        read(zipped(TABLE, "tags.csv"))


def test_parts_are_read_in_the_order_of_their_numbers(folder, same):
    files = {"p-10.txt": b"5 6\n", "p-2.txt.gz": PACKINGS["gzip"](b"1\n3 4\n"), "p-3.txt": b""}
    path = folder(files | {"_SUCCESS": b"", ".p-2.crc": b"\0", "README.md": b"Hello"})
    same(read_sets(path, "baskets", separator="space"), [[1], [3, 4], [5, 6]])


def test_parquet_parts_are_matched_by_their_names_for_columns(folder, same):
    swapped = [row[::-1] for row in ROWS[:1] + ROWS[3:]]
    files = {"day=1/a.parquet": as_parquet(ROWS[:3]), "day=2/a.parquet": as_parquet(swapped)}
    same(read_sets(folder(files)), SETS)


def test_the_encoding_may_show_only_in_a_smaller_part(folder, same):
    path = folder({"a.csv": TABLE, "b.csv": "user,item\nu2,café\n".encode("cp1252")})
    same(read_sets(path), SETS | {"u2": ["c", "café"]})


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.csv": TABLE, "b.csv": b"item,user\nd,u3\n"}, "b.csv: it does not begin with the"),
        ({"a.csv": TABLE, "b.csv": b"user,item\nu3,\n"}, "b.csv: line 2: the item is empty"),
        ({"a.csv": TABLE, "b.json": b"{}"}, "are not parts of one table"),
        ({"a": TABLE, "b": as_parquet(ROWS)}, "a: it is not Parquet like the other parts"),
        ({"plays.dat": b"1,2\n1,3\n", "users.dat": b"1,F\n"}, "nothing shows that its files"),
        ({"user=1/a.csv": b"session,item\n1,2\n"}, '"user" is only in the names of folders'),
        ({"_delta_log/0.json": b"{}", "a": as_parquet(ROWS)}, "deleted rows"),
        ({"a": as_parquet(ROWS), "b": as_parquet([["user"], [1]])}, 'lacks the column "item"'),
        (
            {"a": b'{"id": 1, "items": [2]}', "b": b'\n{"id": 1, "items": []}'},
            'line 2 of b: the id "1" is repeated from line 1 of a',
        ),
    ],
    ids=range(9),
)
def test_files_that_are_not_parts_of_one_table(folder, files, message):
    with pytest.raises(PrivannError, match=message):
        read_sets(folder(files))


@pytest.mark.parametrize("indent", [None, 1])
def test_a_json_document_is_read_in_pieces(read, same, monkeypatch, indent):
    sets = {f'u"{n},': ["]\\", "{é", n] for n in range(200)}
    records = [{"user": user, "item": item} for user in sets for item in sets[user]]
    monkeypatch.setattr(packing, "BLOCK_BYTES", 301)
    monkeypatch.setattr(json_values, "MAX_LINE_BYTES", 1000)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1000)
    for value in (records, sets):
        same(read(json.dumps(value, indent=indent, ensure_ascii=False)), sets)


def test_a_json_line_that_is_too_long_gets_advice_for_json(read, same, monkeypatch):
    monkeypatch.setattr(packing, "BLOCK_BYTES", 301)
    monkeypatch.setattr(text, "MAX_LINE_BYTES", 1000)
    with pytest.raises(PrivannError, match=r'line 1 is longer.*\{"user": …, "item": …\}'):
        read(json.dumps({"id": 1, "items": list(range(999))}))
    same(read("\n".join(json.dumps({"user": 1, "item": n}) for n in range(999))), {1: range(999)})
