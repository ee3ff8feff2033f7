"""Delimited text: finding its separator."""

import re
from collections.abc import Iterator
from itertools import chain

from privann.readers.headers import known_header, usual
from privann.readers.options import SPACES, Notes, Options, option
from privann.readers.rows import Rows, split, split_blocks
from privann.readers.table import read_rows
from privann.sets.batch import Sets
from privann.sets.tokens import matching
from privann.support.errors import BadValueError, quoted

_SAMPLE_BYTES = 1 << 17
_NAMES = {"\t": "tab", "::": '"::"', ";": "semicolon", "|": '"|"', ",": "comma", SPACES: "spaces"}
_DECLARATION = re.compile(rb'"?sep=([\t!#-~])"?[,;]*\n', re.IGNORECASE)  # Excel's


def read_delimited(blocks: Iterator[bytes], options: Options, notes: Notes) -> Sets:
    options.refuse("delimited text", "sheet")
    head, line = _after_lines(blocks, options.skip_lines or 0)
    separator = options.separator
    if declared := _DECLARATION.match(head):
        head, line = head[declared.end() :], line + 1
        separator = separator or declared[1].decode()
    if separator is None:
        separator = _guess(head, options)
        notes.guess(f"separator {_NAMES[separator]}")
    notes.facts["separator"] = _NAMES.get(separator, quoted(separator))
    rows = split_blocks(chain([head], blocks), separator, line)
    return read_rows(rows, options, notes, separator)


def _after_lines(blocks: Iterator[bytes], count: int) -> tuple[bytes, int]:
    """The first text below ``count`` lines, enough of it to guess from, and its line."""
    head, left = b"", count
    for block in blocks:
        parts = block.split(b"\n", left)
        left -= len(parts) - 1
        head += parts[-1]
        if len(head) >= _SAMPLE_BYTES:
            break
    return head, count + 1


def _guess(head: bytes, options: Options) -> str:
    sample = head[: head.find(b"\n", _SAMPLE_BYTES) + 1] or head
    if len(sample) > 8 * _SAMPLE_BYTES:  # one very long line
        sample = sample[: 8 * _SAMPLE_BYTES].decode(errors="ignore").encode() + b"\n"
    splits = {separator: split(sample, separator, 1)[0] for separator in _NAMES}
    splits = {s: rows for s, rows in splits.items() if len(rows) and rows.counts.max() > 1}
    if options.header is not False and options.layout != "baskets":
        headed = {s: rows[at:] for s, rows in splits.items() if (at := _header(rows, options)) >= 0}
        splits = headed or splits
    splits = {s: rows for s, rows in splits.items() if not _inside_cells(s, splits)}
    if not splits:
        return ","
    ragged = options.layout in ("lines", "baskets")
    fits = {separator: _fit(rows, ragged) for separator, rows in splits.items()}
    # Spaces are common inside cells, so they count only where nothing else divides most rows.
    marks = [s for s in fits if s != SPACES and fits[s][-1] >= 0.5]
    rivals = [s for s in marks or fits if fits[s] == max(fits[r] for r in marks or fits)]
    if ragged and not marks and SPACES in fits:
        rivals = [s for s in fits if s != "\t"]
    if len(rivals) > 1 and rivals[0] != "\t":
        raise _unclear(rivals[0], rivals[1])
    if ragged:
        _refuse_lists_in_cells(splits[rivals[0]], rivals[0], options)
    return rivals[0]


def _header(rows: Rows, options: Options) -> int:
    found = known_header(rows, options)
    return -1 if found is None or _fit(rows[found:], True)[0] <= 0.5 else found


def _fit(rows: Rows, ragged: bool) -> tuple[float, ...]:
    """The share of rows that have the usual width, if that matters, and that are divided at all."""
    divided = float((rows.counts > 1).mean())
    width = usual(rows.counts)
    return (divided,) if ragged else (float((rows.counts == width).mean()) * (width > 1), divided)


def _inside_cells(separator: str, splits: dict[str, Rows]) -> bool:
    """Whether another separator explains every such mark: as a decimal comma, or as quoted."""
    if separator == SPACES:
        return False
    for other, rows in splits.items():
        if other != separator and (rows.counts > 1).mean() > 0.5:
            cells = rows.cells_from(0)[0]
            holding = cells.filter(matching(cells, re.escape(separator)))
            decimals = separator == "," and matching(holding, r"^-?[0-9.]+,[0-9]+$").all()
            if decimals and len(holding) and (other != SPACES or usual(rows.widths) > 2):
                return not matching(rows.column(0), ",[0-9]*[1-9]").any()
            cut = splits[separator].cells
            if matching(cut, '^[^"].*"').any() and not matching(cells, '"').any():
                return True
    return False


def _unclear(one: str, other: str) -> BadValueError:
    return BadValueError(
        f"the cells may be separated by {_NAMES[one]} or by {_NAMES[other]}; "
        f"name the separator with {option('separator')}"
    )


def _refuse_lists_in_cells(rows: Rows, separator: str, options: Options) -> None:
    """An id, a tab and then items between spaces would otherwise be a set of one item."""
    if options.layout == "lines" and rows.widths.max() == 2:
        for other in _NAMES:
            if other != separator and matching(rows.column(1), re.escape(other)).any():
                raise _unclear(separator, other)
