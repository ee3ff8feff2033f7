"""Reading rows of cells as pairs, lines or baskets."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from privann.sets.batch import Sets
from privann.sets.readers.collect import Collector, Fault, bad_values
from privann.sets.readers.columns import Columns, meaning
from privann.sets.readers.headers import Top, find_top, usual
from privann.sets.readers.options import PAIR_OPTIONS, Notes, Options, option
from privann.sets.readers.rows import Rows
from privann.sets.readers.tokens import Tokens, keys_of, matching, text_buffers
from privann.sets.readers.values import ValueReader
from privann.support.errors import BadValueError
from privann.support.limits import MAX_COLUMNS

_WIDEST_GUESSED_PAIRS = 8  # wider rows with no header are as likely baskets of one size
_FEWEST_COUNTED_IDS = 20


def read_rows(
    blocks: Iterator[Rows], options: Options, notes: Notes, separator: str | None
) -> Sets:
    """The sets in a table. ``separator`` is None for a worksheet. The first block is the sample."""
    blocks = filter(len, blocks)
    collector = Collector(options, notes, "line" if separator else "row")
    first = next(blocks, None)
    if first is None:
        return collector.finish()
    top = find_top(first, options)
    _note_top(top, first, collector)
    sample = first[top.titles + bool(top.names) :]
    if not len(sample) and not len(sample := next(blocks, sample)):
        return collector.finish()
    layout = options.layout or _guess_layout(top, sample, options, collector.unit)
    notes.facts["layout"] = layout
    if options.layout is None:
        notes.guess(f"layout {layout}")
    blocks = (_data_rows(rows, top, notes) for rows in chain([sample], blocks))
    if layout == "pairs":
        return _read_pairs(blocks, top, sample, collector, separator)
    return _read_lists(blocks, _margin(top, sample), collector, layout == "lines")


def _note_top(top: Top, rows: Rows, collector: Collector) -> None:
    notes, place = collector.notes, f"{collector.unit} {rows.lines[top.titles]}"
    if top.titles:
        notes.guess(f"a title above {place}")
    notes.facts["header"] = place if top.names else "none"
    if collector.options.header is None:
        notes.guess(f"header on {place}" if top.names else "no header")


def _margin(top: Top, sample: Rows) -> int:
    """The number of columns on the left that are empty, or that hold a data frame's index."""
    first = int((np.flatnonzero(sample.filled).take(_first_filled(sample)) - sample.starts).min())
    names = top.names
    if not names:
        return first
    first = min(first, next(i for i, name in enumerate(names) if name))
    while first < len(names) - 2 and (not names[first] or meaning(names[first]) == "index"):
        has_user = any(meaning(name) in ("user", "id") for name in names[first + 1 :])
        if _repeats(sample.column(first)) and not has_user:
            break
        first += 1
    return first


def _first_filled(rows: Rows) -> np.ndarray:
    return np.searchsorted(np.flatnonzero(rows.filled), rows.starts)


def _repeats(column: pa.Array) -> bool:
    return len(pc.unique(column)) < len(column)


def _guess_layout(top: Top, sample: Rows, options: Options, unit: str) -> str:
    if set(options.given) & set(PAIR_OPTIONS):
        return "pairs"
    margin = _margin(top, sample)
    meanings = [meaning(name) for name in top.names[margin:]]
    ids, widths = sample.column(margin), sample.widths - margin
    repeats, even = _repeats(ids), widths.min() == widths.max()
    lines, baskets, pairs = (option("layout", name) for name in ("lines", "baskets", "pairs"))
    if top.certain and "item" in meanings:
        return "pairs"
    if top.names and len(meanings) > 1 and repeats:
        return "pairs"
    if top.certain and not repeats and meanings[0] in ("user", "id"):
        if meanings[1:] == ["items"] and widths.max() > 2:
            return "lines"
        if meanings[1:] == ["items"]:
            raise BadValueError(
                f"each row may hold several items in one cell; put each item in a cell of its "
                f"own, or if a cell is one item, pass {pairs}"
            )
        if "value" in meanings:
            return "pairs"
        if len(meanings) > 2 and all(name[-1:].isdigit() for name in top.names[margin + 1 :]):
            return "lines"
    if widths.max() == 1:
        raise BadValueError(
            f"every row has one cell; name the separator with {option('separator')}, "
            f"or if each row is a set of one item, pass {baskets}"
        )
    if repeats and even and widths[0] <= _WIDEST_GUESSED_PAIRS:
        return "pairs"
    if not even and len(ids) >= _FEWEST_COUNTED_IDS and (np.diff(keys_of(ids)) == 1).all():
        return "lines"
    if repeats and not even:
        odd = int((widths != usual(widths)).argmax())
        raise BadValueError(
            f"{unit} {sample.lines[odd]} has {_cells(widths[odd])} where most have "
            f"{usual(widths)}; if each row is a user and an item, correct it or pass {pairs}; if "
            f"each is a set, pass {baskets}, or {lines} where it begins with an id"
        )
    raise BadValueError(
        f"the first column may be an id or an item; pass {lines} if each row is an id and its "
        f"items, {baskets} if it is items only"
        + (f", or {pairs} if it is a user, an item and perhaps a value" if even else "")
    )


def _cells(count: int) -> str:
    return f"{count} cell{'' if count == 1 else 's'}"


def _data_rows(rows: Rows, top: Top, notes: Notes) -> Rows:
    """The rows without the copies of the header that joining files leaves among them."""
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


def _unclosed(rows: Rows) -> Fault:
    return rows.unclosed, lambda row: "a quotation mark opens and is not closed"


def _tokens(cells: pa.Array, role: str, notes: Notes) -> Tokens:
    if (text_buffers(cells)[0] == ord("\n")).any():
        # Two stray quotation marks look the same, and would swallow the rows between them.
        notes.guess(f"quoted {role}s run over several lines")
    if role == "item":
        return Tokens.of_cells(cells, role, notes)
    coded = cells.dictionary_encode()
    return Tokens.of_cells(coded.dictionary, role, notes).at(coded.indices.to_numpy())


def _misshapen(rows: Rows, width: int, padded: bool) -> Fault:
    bad = rows.widths > width
    if not padded:
        bad |= rows.counts < width
    return bad, lambda row: f"the row has {_cells(rows.counts[row])} where the table has {width}"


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
    if top.names and _has_row_names(sample, width):
        top, width = Top(top.titles, ["", *top.names], top.certain), width + 1
    margin = _margin(top, sample)
    if margin and top.names and matching(sample.column(margin - 1), ".").any():
        notes.guess("an index column on the left")
    user, item, *value = Columns(top.names, width, top.certain).choose(options, notes, margin)
    reader = ValueReader(options.decimal, notes, point_is_usual=separator in (",", None))
    for rows in blocks:
        faults = [_unclosed(rows), _misshapen(rows, width, padded=separator is None)]
        values = None
        if value:
            cells = rows.column(value[0])
            values = reader.read(cells, rows.lines)
            faults.append(bad_values(values, cells))
        users = _tokens(rows.column(user), "id", notes)
        items = _tokens(rows.column(item), "item", notes)
        collector.add_pairs(rows.lines, users, items, values, faults)
    return collector.finish(reader.settle(collector.unit))


def _has_row_names(sample: Rows, width: int) -> bool:
    """R writes the row numbers as a first column, and no name above them."""
    numbers = keys_of(sample.column(0))
    counted = len(sample) > 2 and numbers[0] == 1 and (np.diff(numbers) == 1).all()
    return bool(counted and (sample.widths == width + 1).all() and _repeats(sample.column(1)))


def _read_lists(blocks: Iterator[Rows], margin: int, collector: Collector, has_ids: bool) -> Sets:
    count = 0
    for rows in blocks:
        faults = [_unclosed(rows)]
        if has_ids:
            users = _tokens(rows.column(margin), "id", collector.notes)
        else:
            users = Tokens.of(pa.array(count + np.arange(len(rows))).cast("large_string"), "id")
            count += len(rows)
        cells, sizes = rows.cells_from(margin + 1 if has_ids else 0)
        items = _tokens(cells, "item", collector.notes)
        collector.add_lists(rows.lines, users, items, sizes, faults)
    return collector.finish()
