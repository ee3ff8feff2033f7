"""The formats that are not delimited text."""

import datetime
import gzip
import io
import re
import zipfile
from decimal import Decimal

import h5py
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from privann import PrivannError
from privann.readers import read_ann_benchmarks
from privann.readers.sources import packing
from privann.readers.sources.parquet import ParquetTable

PAIRS = {"user": ["b", "a", "b"], "item": [7, 8, 9], "rating": [5.0, 1.0, 4.0]}
SETS = {"b": [7, 9], "a": [8]}
ROWS = [list(PAIRS), *zip(*PAIRS.values(), strict=True)]
SHEET = "xl/worksheets/sheet1.xml"
CSR = {"format": b"csr", "shape": [2, 5], "data": [1, 1], "indices": [0, 4], "indptr": [0, 1, 2]}
ANN = {"train": [4, 5, 5, 6], "size_train": [3, 0, 1], "test": [5, 9], "size_test": [2]}


def written(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def parquet(columns, **keywords):
    return written(lambda file: pq.write_table(pa.table(columns), file, **keywords))


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def xlsx(**sheets):
    return written(workbook(**sheets).save)


def npz(**changes):
    return written(lambda file: np.savez(file, **(CSR | changes)))


def hdf5(**changes):
    def write(file):
        with h5py.File(file, "w") as root:
            root.attrs.update(type="sparse", distance="jaccard")
            root.update({name: data for name, data in (ANN | changes).items() if data is not None})

    return written(write)


def edited(archive, old, new):
    def write(file):
        with zipfile.ZipFile(io.BytesIO(archive)) as source, zipfile.ZipFile(file, "w") as target:
            members = {name: source.read(name) for name in source.namelist()}
            assert any(old in data for data in members.values())
            for name, data in members.items():
                target.writestr(name, data.replace(old, new))

    return written(write)


def test_json_lines(read, same):
    text = (
        '{"id": "007", "items": [1, "1", 2.0, " a\\u2028", 18446744073709551616]}\r\n\n'
        '{"ID": 7, "Items": [], "other": null}'
    )
    expected = {"007": [1, 2, " a\u2028", 1 << 64], 7: []}
    same(read(text), expected)
    same(read(gzip.compress(text.encode("utf-16"), mtime=0)), expected)
    same(read('{"who": 1, "what": [2]}', user_column="who", item_column="what"), {1: [2]})


def test_parquet_pairs(read, same):
    same(read(parquet(PAIRS, row_group_size=2)), SETS)
    same(read(parquet(PAIRS | {"genres": [["x"]] * 3})), SETS)
    same(read(parquet(dict(reversed(PAIRS.items()))), top=1), {"b": [7], "a": [8]})
    same(read(parquet(PAIRS), user_column="item", item_column=0), {7: ["b"], 8: ["a"], 9: ["b"]})


@pytest.mark.parametrize(
    "values",
    [
        pa.array([0.7, 0.1, 0.6], pa.float32()),
        [Decimal("0.7"), Decimal("0.1"), Decimal("0.6")],
        ["0,7", "0,1", "0"],
        [True, False, False],
    ],
)
def test_parquet_values_of_any_numeric_kind(read, same, values):
    same(read(parquet(PAIRS | {"rating": values}), min_value=0.7), {"b": [7], "a": []})


def test_parquet_as_pandas_and_polars_write_it(read, same):
    frame = pd.DataFrame(PAIRS, index=[5, 1, 9])
    same(read(written(frame.astype({"user": "category"}).to_parquet)), SETS)
    same(read(written(frame.groupby("user", sort=False)[["item"]].agg(list).to_parquet)), SETS)
    lists = pl.DataFrame(PAIRS).cast(pl.String).group_by("user", maintain_order=True).agg("item")
    same(read(written(lists.write_parquet)), SETS)


def test_parquet_lists(read, same):
    items = [["x", "y", "x"], [], ["5"]]
    expected = {3: ["x", "y"], 1: [], 2: [5]}
    same(read(parquet({"things": items, "id": [3, 1, 2]}, row_group_size=2)), expected)
    same(read(parquet({"things": items})), dict(enumerate(expected.values())))


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_parquet_with_delta_encoded_text(read, same, encoding):
    pairs = PAIRS | {"item": ["7", "8", "9"]}
    same(read(parquet(pairs, use_dictionary=["user"], column_encoding={"item": encoding})), SETS)
    lists = {"id": list(SETS), "items": [["7", "9"], ["8"]]}
    encodings = {"id": encoding, "items.list.element": encoding}
    same(read(parquet(lists, use_dictionary=False, column_encoding=encodings)), SETS)


def test_a_parquet_dictionary_is_gone_through_a_bounded_number_of_times():
    def entries(rows):
        content = parquet({"items": [["long" * 999], *([f"item {n}"] for n in range(rows))]})
        blocks = ParquetTable(io.BytesIO(content), len(content), None, 1).blocks(["items"])
        return sum(len(lists.values.dictionary) for (lists,) in blocks)

    assert entries(200_000) <= 4 * 200_000


def test_parquet_lists_of_texts_that_do_not_repeat(read, same):
    lists = [[f"item {n}", f"other {n}"] for n in range(20_000)]
    same(read(parquet({"items": lists}, row_group_size=15_000)), lists)


def test_a_parquet_matrix_as_pandas_writes_it(read, same):
    table = pd.DataFrame(PAIRS).pivot(index="user", columns="item", values="rating")
    table = table.rename(columns=str)
    for frame in (table, table.reset_index(), table.rename_axis(None)):
        same(read(written(frame.to_parquet), layout="matrix", min_value=2), {"a": [], "b": [7, 9]})


def test_xlsx_escapes_are_decoded_once(read, same):
    items = ["a_x000D_\nb", "c_x000D_", "_x005F_x0041_", "_xD83D__xDE00_"]
    content = xlsx(S=[["user", "item"], *(["u", item] for item in items)])
    same(read(content), {"u": ["a\nb", "c", "_x0041_", "😀"]})


def test_xlsx_shared_strings_are_decoded_once(read, same):
    kind = b"application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    content = xlsx(S=[["user", "item"], ["u", 777]])
    content = edited(content, b't="n"><v>777', b't="s"><v>0')
    entry = b'<Override PartName="/xl/texts.xml" ContentType="%s"/></Types>' % kind
    file = io.BytesIO(edited(content, b"</Types>", entry))
    with zipfile.ZipFile(file, "a") as archive:
        space = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
        text = "_x005F_x0041__x0042_"
        archive.writestr("xl/texts.xml", f'<sst xmlns="{space}"><si><t>{text}</t></si></sst>')
    same(read(file.getvalue()), {"u": ["_x0041_B"]})


def test_xlsx_formulas_count_by_their_saved_results(read, same):
    content = xlsx(S=[["b", 7, 9], ["a", "=4+4"]])
    with pytest.raises(PrivannError, match="row 2: the item is a formula with no saved result"):
        read(content, layout="lines")
    empty = re.search(rb"</f><v ?/?>(</v>)?", zipfile.ZipFile(io.BytesIO(content)).read(SHEET))[0]
    same(read(edited(content, empty, b"</f><v>8</v>"), layout="lines"), SETS)
    with pytest.raises(PrivannError, match="no saved result"):  # as XlsxWriter leaves it
        read(edited(content, empty, b"</f><v>0</v>"), layout="lines")


def test_xlsx(read, same):
    same(read(xlsx(Plays=ROWS), min_value=4), {"b": [7, 9], "a": []})
    shifted = [["Plays in March"], [], *([None, *row] for row in ROWS)]
    same(read(xlsx(Remarks=[["Read me"]], Plays=shifted, Empty=[])), SETS)
    same(read(xlsx(One=ROWS[:2], Two=ROWS), sheet="two"), SETS)
    same(read(xlsx(Sets=[["b", 7, 9.0], ["a", 8]]), layout="lines"), SETS)


def test_xlsx_is_read_past_the_extent_that_it_declares(read, same):
    same(read(edited(xlsx(Plays=ROWS), b'ref="A1:C4"', b'ref="A1:A1"')), SETS)


def test_xlsx_keeps_the_zeros_that_a_cell_shows(read, same):
    book = workbook(Plays=ROWS)
    book["Plays"]["B2"].number_format = "000"
    same(read(written(book.save)), {"b": ["007", 9], "a": [8]})


@pytest.mark.parametrize("form", ["csr", "csc", "coo"])
def test_npz(read, same, form):
    entries = np.float32([0.7, 0, 0.5, 0.9]), ([0, 0, 0, 2], [5, 1, 2, 3])
    matrix = sparse.coo_array(entries, shape=(4, 6)).asformat(form)
    content = written(lambda file: sparse.save_npz(file, matrix))
    same(read(content), [[2, 5], [], [3], []])
    same(read(content, min_value=0.7), [[5], [], [3], []])
    same(read(content, top=1), [[5], [], [3], []])


def test_ann_benchmarks(saved, read, same):
    train, test = read_ann_benchmarks(saved(hdf5()))
    same(train, [[4, 5], [], [6]])
    same(test, [[5, 9]])
    same(read(hdf5()), [[4, 5], [], [6]])


REFUSED = {
    "row 2: the item is empty": (parquet(PAIRS | {"item": ["x", None, "y"]}), {}),
    "row 3: the value is empty": (parquet(PAIRS | {"rating": [1, 2, None]}), {"top": 1}),
    "items are of type bool": (parquet(PAIRS | {"item": [True] * 3}), {}),
    "row 2: the list of items is null": (parquet({"id": [1, 2], "items": [[1], None]}), {}),
    'row 2: the id "1" is repeated': (parquet({"id": [1, 1], "items": [[1], [2]]}), {}),
    "not apply to a column of lists": (parquet({"id": [1], "items": [[1]]}), {"top": 1}),
    "not clear which column holds the item": (parquet({"id": [1], "a": [[1]], "b": [[2]]}), {}),
    "the layout is not lines": (parquet(PAIRS), {"layout": "lines"}),
    "not apply to a Parquet file": (parquet(PAIRS), {"header": True}),
    "not a readable Parquet file": (parquet(PAIRS)[:-9], {}),
    "only text and Parquet may be packed": (gzip.compress(xlsx(S=ROWS), mtime=0), {}),
    '"One", "Two".*--sheet': (xlsx(One=ROWS, Two=ROWS), {}),
    'no sheet "Two"': (xlsx(One=ROWS), {"sheet": "Two"}),
    "row 5: the item is a date": (xlsx(S=[*ROWS, ["a", datetime.date(2020, 3, 1), 1]]), {}),
    "row 6: the item is a date or an error": (xlsx(S=[*ROWS, [], ["a", "#REF!", 1]]), {}),
    "row 5: .*lost digits": (xlsx(S=[*ROWS, ["a", 12345678901234567, 1]]), {}),
    "not apply to an xlsx file": (xlsx(S=ROWS), {"separator": ","}),
    "limit of 1,048,576 rows": (edited(xlsx(S=ROWS), b'row r="4"', b'row r="4000000000"'), {}),
    "not a readable xlsx file": (
        edited(xlsx(S=ROWS), b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet'),
        {},
    ),
    "Strict Open XML.*ordinary Excel workbook": (
        edited(
            xlsx(S=ROWS),
            b"schemas.openxmlformats.org/spreadsheetml/2006/main",
            b"purl.oclc.org/ooxml/spreadsheetml/main",
        ),
        {},
    ),
    "zip archive is damaged": (xlsx(S=ROWS)[:-30], {}),
    "outside its shape": (npz(indices=[0, 5]), {}),
    "index lies outside": (npz(indices=[-1, 0]), {}),
    "do not ascend": (npz(indptr=[0, 3, 2]), {}),
    "do not fit its shape": (npz(indptr=[0, 2]), {}),
    "differ in length": (npz(data=[1]), {}),
    "wrong type": (npz(data=np.array([1, {}], object)), {}),
    "holds NaN": (npz(data=[1, np.nan]), {}),
    "declares 1,000,000,000,000 rows": (npz(format=b"coo", shape=[10**12, 5]), {}),
    "size that it declares": (edited(npz(), b"(3,), }" + b" " * 12, b"(3000000000000,), }"), {}),
    "no sparse matrix": (written(lambda file: np.savez(file, x=[1])), {}),
    "not apply to a sparse matrix": (npz(), {"layout": "pairs"}),
    "do not add up": (hdf5(size_train=[3, 2]), {}),
    "sizes in .* do not add up": (hdf5(size_train=[5, -1]), {}),
    "vectors of integers": (hdf5(train=[0.5] * 4), {}),
    "only the sparse": (hdf5(size_train=None), {}),
    "soft or external link": (hdf5(train=h5py.SoftLink("/test")), {}),
    "not a readable HDF5 file": (hdf5()[:900], {}),
    "not apply to an ann-benchmarks file": (hdf5(), {"top": 1}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(read, message):
    content, keywords = REFUSED[message]
    with pytest.raises(PrivannError, match=message):
        read(content, **keywords)


def test_no_damaged_byte_in_a_parquet_footer_ends_the_process(read):
    whole = parquet({"items": [[1, 2], []]}, store_schema=False)
    footer = range(len(whole) - 8 - int.from_bytes(whole[-8:-4], "little"), len(whole))
    refused = 0
    for at in footer:
        try:
            read(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
        except PrivannError:
            refused += 1
    assert refused > len(footer) / 10


@pytest.mark.parametrize(
    "content",
    [
        parquet({"user": np.zeros(100_000, int), "item": np.zeros(100_000, int)}),
        parquet({"items": [np.zeros(100_000, int)]}),
        written(lambda file: np.savez_compressed(file, **(CSR | {"data": np.zeros(500_000)}))),
        xlsx(S=[{"XFD": 1}] * 20),
    ],
    ids=["parquet rows", "parquet list", "npz", "xlsx"],
)
def test_a_small_file_cannot_unpack_to_a_huge_one(read, monkeypatch, content):
    monkeypatch.setattr(packing, "EXPANSION_FLOOR_BYTES", 0)
    with pytest.raises(PrivannError, match="unpacks to more than the limit"):
        read(content)
