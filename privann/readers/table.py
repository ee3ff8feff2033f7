"""Reading rows of cells as pairs, lines or baskets."""

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from privann.readers.cells import cell_tokens
from privann.readers.collect import Collector, Fault, bad_values
from privann.readers.columns import Columns
from privann.readers.headers import COMMENT, Top, find_top, usual
from privann.readers.layouts import (
    begins_with_row_numbers,
    counted_cells,
    guess_layout,
    margin_of,
    refuse_doubtful_columns,
    refuse_lists_in_cells,
)
from privann.readers.options import PAIR_OPTIONS, Notes, Options, option
from privann.readers.rows import Rows
from privann.readers.values import ValueReader
from privann.sets.batch import Sets
from privann.sets.tokens import Tokens, matching, text_buffers
from privann.support.errors import BadValueError
from privann.support.limits import MAX_COLUMNS

_RULE = re.compile("[-=:+]{3,}")  # under the header, as Markdown and database shells print it
_TOTALS = ("Total", "TOTAL", "Totals", "Grand Total", "Sum", "Summe", "Gesamt")


def read_rows(
    blocks: Iterator[Rows], options: Options, notes: Notes, separator: str | None
) -> Sets:
    """The sets in a table. ``separator`` is None for a worksheet. The first block is the sample."""
    blocks = filter(len, blocks)
    collector = Collector(options, notes)
    first = next(blocks, None)
    if first is None:
        return collector.finish()
    top = find_top(first, options, notes.unit)
    _note_top(top, first, collector)
    first = first[top.titles + bool(top.names) :]
    if top.names and len(first) and _RULE.fullmatch("".join(first.row(0, MAX_COLUMNS))):
        first = first[1:]
    rest = chain([first], blocks)
    blocks = filter(len, (_data_rows(rows, top, notes) for rows in rest))
    sample = next(blocks, None)
    if sample is None:
        return collector.finish()
    layout = options.layout or guess_layout(top, sample, options, collector.unit)
    notes.facts["layout"] = layout
    if options.layout is None:
        notes.guess(f"layout {layout}")
    blocks = chain([sample], blocks)
    if layout == "pairs":
        return _read_pairs(blocks, top, sample, collector, separator)
    options.refuse(f"the {layout} layout", *PAIR_OPTIONS)
    if layout == "lines" and sample.widths.max() == 2:
        refuse_lists_in_cells(sample.column(0), sample.column(1))
    return _read_lists(blocks, margin_of(top, sample), collector, layout == "lines")


def _note_top(top: Top, rows: Rows, collector: Collector) -> None:
    notes, place = collector.notes, f"{collector.unit} {rows.lines[top.titles]}"
    if top.titles:
        notes.guess(f"a title above {place}")
    notes.facts["header"] = place if top.names else "none"
    if collector.options.header is None:
        notes.guess(f"header on {place}" if top.names else "no header")


def _data_rows(rows: Rows, top: Top, notes: Notes) -> Rows:
    """The rows without the copies of the header that joining files leaves among them."""
    if len(rows) and rows.row(-1, 2) == ["```"]:  # copied from Markdown with its fence
        rows = rows[:-1]
    named = [(position, name) for position, name in enumerate(top.names) if name]
    copies = np.arange(len(rows) if named else 0)
    for position, name in named:
        if len(copies):
            same = pc.equal(rows[copies].column(position), name)
            copies = copies[same.to_numpy(zero_copy_only=False)]
    if len(copies):
        notes.guess("repeats of the header are not data")
        return rows[np.delete(np.arange(len(rows)), copies)]
    return rows


def _not_data(rows: Rows) -> list[Fault]:
    """The faults that a row can have in any layout."""
    data, offsets = text_buffers(rows.cells)
    comments = np.isin(data.take(offsets[rows.starts]), list(b"#%/`"))
    if comments.any():
        comments &= matching(rows.column(0), COMMENT)
    return [
        (rows.unclosed, lambda row: "a quotation mark opens and is not closed"),
        (comments, lambda row: "it looks like a comment, which belongs above the table"),
    ]


def _total(users: pa.Array) -> Fault:
    """A spreadsheet's last row, whose sums would pass for an item and a value."""
    bad = np.zeros(len(users), bool)
    bad[-1] = users[-1].as_py() in _TOTALS and pc.index(users, users[-1]).as_py() == len(users) - 1
    return bad, lambda row: "it looks like a row of totals"


def _tokens(cells: pa.Array, role: str, notes: Notes) -> Tokens:
    if (text_buffers(cells)[0] == ord("\n")).any():
        # Two stray quotation marks look the same, and would swallow the rows between them.
        notes.guess(f"quoted {role}s run over several lines")
    if role == "item":
        return cell_tokens(cells, role, notes)
    coded = cells.dictionary_encode()
    return cell_tokens(coded.dictionary, role, notes).at(coded.indices.to_numpy())


def _misshapen(rows: Rows, width: int, padded: bool) -> Fault:
    bad = rows.widths > width
    if not padded:
        bad |= rows.counts < width
    return bad, lambda row: f"it has {counted_cells(rows.counts[row])} where the table has {width}"


def _read_pairs(
    blocks: Iterator[Rows], top: Top, sample: Rows, collector: Collector, separator: str | None
) -> Sets:
    options, notes = collector.options, collector.notes
    width = len(top.names) or int(sample.widths[sample.counts == usual(sample.counts)].max())
    if width > MAX_COLUMNS:
        raise BadValueError(
            f"the table has more than the limit of {MAX_COLUMNS:,} columns; if each row is a "
            f"set, pass {option('layout', 'lines')} or {option('layout', 'baskets')}"
        )
    if top.names and (sample.widths == width + 1).all() and begins_with_row_numbers(sample):
        # R writes no name above the row numbers.
        top, width = Top(top.titles, ["", *top.names], top.certain), width + 1
    margin = margin_of(top, sample)
    if margin and top.names and matching(sample.column(margin - 1), ".").any():
        notes.guess("an index column on the left")
    user, item, *value = Columns(top.names, width, top.certain).choose(options, notes, margin)
    refuse_doubtful_columns(top, sample, options, user, item)
    reader = ValueReader(options.decimal, notes, point_is_usual=separator in (",", None))
    for rows in blocks:
        ids = rows.column(user)
        faults = [*_not_data(rows), _total(ids), _misshapen(rows, width, padded=separator is None)]
        values = None
        if value:
            cells = rows.column(value[0])
            values = reader.read(cells, rows.lines)
            faults.append(bad_values(values, cells))
        users = _tokens(ids, "id", notes)
        items = _tokens(rows.column(item), "item", notes)
        collector.add_pairs(rows.lines, users, items, values, faults)
    return collector.finish(reader.settle())


def _read_lists(blocks: Iterator[Rows], margin: int, collector: Collector, has_ids: bool) -> Sets:
    count = 0
    for rows in blocks:
        if has_ids:
            users = _tokens(rows.column(margin), "id", collector.notes)
        else:
            users = Tokens.of(pa.array(count + np.arange(len(rows))).cast("large_string"), "id")
            count += len(rows)
        cells, sizes = rows.cells_from(margin + 1 if has_ids else 0)
        items = _tokens(cells, "item", collector.notes)
        collector.add_lists(rows.lines, users, items, sizes, _not_data(rows))
    return collector.finish()
