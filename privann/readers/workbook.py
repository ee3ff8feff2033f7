"""Excel workbooks. A worksheet becomes rows of text, and is then read as delimited text is."""

import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import openpyxl
import pyarrow as pa

from privann.readers.cells import NOT_TEXT
from privann.readers.options import Notes, Options, check_expansion, option
from privann.readers.rows import Rows
from privann.readers.table import read_rows
from privann.sets.batch import Sets, offsets_of
from privann.support.errors import BadValueError, PrivannError, quoted
from privann.support.limits import MAX_SHEET_ROWS
from privann.support.progress import progress

_BLOCK_CELLS = 1 << 18
_INSPECTED_ROWS = 50
_EXACT = 10**15  # Excel keeps 15 digits


@contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield
    except PrivannError:
        raise
    except Exception:  # noqa: BLE001 - openpyxl lets through whatever damaged XML causes
        raise BadValueError(
            "not a readable xlsx file: it is damaged or cut short; save it again"
        ) from None


def read_workbook(file: BinaryIO, size: int, options: Options, notes: Notes) -> Sets:
    options.refuse("an xlsx file", "encoding", "separator")
    notes.unit = "row"
    with _damage_refused():
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    with closing(book), progress("Reading", None) as advance:
        sheet = _choose(book.worksheets, options.sheet, size, notes)
        rows = (row for row in _text_rows(sheet, size) if row[0] > (options.skip_lines or 0))

        def blocks() -> Iterator[Rows]:
            while block := _next_block(rows):
                advance(len(block))
                yield _as_rows(block)

        return read_rows(blocks(), options, notes, None)


def _choose(sheets: list[Any], wanted: str | None, size: int, notes: Notes) -> Any:
    if wanted is not None:
        found = [sheet for sheet in sheets if str(sheet.title).casefold() == wanted.casefold()]
        cause = f"there is no sheet {quoted(wanted)}"
    else:
        widths = {s: _most_cells(s, size) for s in sheets if s.sheet_state == "visible"}
        # A sheet with a single column is a page of remarks, if there is a wider one.
        found = [s for s in widths if widths[s] > 1] or [s for s in widths if widths[s]]
        found = found or sheets[:1]
        cause = "several sheets hold tables" if found else "there is no worksheet"
    if len(found) != 1:
        titles = ", ".join(quoted(sheet.title) for sheet in sheets[:12])
        raise BadValueError(f"{cause}; choose among [{titles}] with {option('sheet')}")
    notes.facts["sheet"] = quoted(found[0].title)
    if wanted is None and len(sheets) > 1:
        notes.guess(f"sheet {notes.facts['sheet']}")
    return found[0]


def _most_cells(sheet: Any, size: int) -> int:
    """The most filled cells in one of a sheet's first rows."""
    rows = _next_block(islice(_text_rows(sheet, size), _INSPECTED_ROWS))
    return max((sum(map(bool, texts)) for _, texts in rows), default=0)


def _text_rows(sheet: Any, size: int) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their numbers."""
    sheet.reset_dimensions()  # the declared extent may be wrong, and would cut the table short
    unpacked = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        if number > MAX_SHEET_ROWS:
            raise BadValueError(f"it has more than Excel's limit of {MAX_SHEET_ROWS:,} rows")
        texts = ["" if cell.value is None else _text(cell) for cell in cells]
        # One shared string can fill many cells, and one far cell implies all those before it.
        unpacked += sum(map(len, texts)) + 8 * len(texts)
        check_expansion(unpacked, size, "if you trust it, save it as CSV")
        if any(texts):
            yield number, texts


def _text(cell: Any) -> str:
    """A cell as saving to CSV would write it, unless that would hide damage done by Excel."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        if abs(value) >= _EXACT:
            return f"{value:.14E}"
        if value != int(value):
            return repr(value)
        shown = cell.number_format
        return str(int(value)).zfill(len(shown) if set(shown) == {"0"} else 0)  # 7 shown as 007
    return value if isinstance(value, str) and cell.data_type != "e" else f"{NOT_TEXT}{value}"


def _next_block(rows: Iterator[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    block, cells = [], 0
    with _damage_refused():
        for row in rows:
            block.append(row)
            if (cells := cells + len(row[1])) >= _BLOCK_CELLS:
                break
    return block


def _as_rows(block: list[tuple[int, list[str]]]) -> Rows:
    numbers, rows = zip(*block, strict=True)
    cells = pa.array([text for row in rows for text in row], pa.large_string())
    offsets = offsets_of([len(row) for row in rows])
    return Rows.of(cells, offsets, np.array(numbers), np.zeros(len(rows), bool))
