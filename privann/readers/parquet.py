"""Parquet: pairs, or a column of lists."""

from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from privann.readers.collect import Collector, bad_values
from privann.readers.columns import Columns
from privann.readers.options import PAIR_OPTIONS, Notes, Options, check_expansion, option
from privann.readers.values import ValueReader
from privann.sets.batch import Sets
from privann.sets.typed import column_tokens, flattened, is_list, is_text
from privann.support.errors import BadTypeError, BadValueError, PrivannError
from privann.support.progress import progress

_BLOCK_VALUES = 1 << 20
_AS_TEXT = "if you trust it, save it as text"

Batches = Iterator[tuple[NDArray[np.int64], list[pa.Array]]]


def read_parquet(file: BinaryIO, size: int, options: Options, notes: Notes) -> Sets:
    options.allow_only("a Parquet file", "layout", "skip_bad_rows", *PAIR_OPTIONS)
    notes.unit = "row"
    try:
        return _read(file, size, Collector(options, notes))
    except PrivannError:
        raise
    except (pa.ArrowException, OSError, ValueError):  # Arrow's message may quote an item
        raise BadValueError(
            "not a readable Parquet file: it is damaged, cut short or encrypted; get a fresh copy"
        ) from None


def _read(file: BinaryIO, size: int, collector: Collector) -> Sets:
    options, notes = collector.options, collector.notes
    table = pq.ParquetFile(file)
    _check_declared_size(table.metadata, size)
    schema = table.schema_arrow
    columns = Columns(schema.names, len(schema))
    lists = [position for position, kind in enumerate(schema.types) if is_list(kind)]
    if options.item_column is not None:
        lists = [i for i in lists if i == columns.find("item_column", options.item_column)]
    elif len(schema) - len(lists) >= 2 and columns.has_item_outside(lists):
        lists = []  # such as the genres of each rated film
    layout = options.layout or ("pairs" if not lists else "lines" if len(schema) > 1 else "baskets")
    if (layout == "pairs") == bool(lists):
        raise BadValueError(
            f"the items are {'lists' if lists else 'not lists'}, so the layout is not {layout}; "
            f"leave out {option('layout')}"
        )
    notes.facts["layout"] = layout
    if layout == "pairs":
        chosen = columns.choose(options, notes)
        return _read_pairs(_batches(file, table, chosen), collector)
    options.refuse("a column of lists", "value_column", "min_value", "top", "decimal")
    if len(lists) > 1:
        raise BadValueError(f"several columns hold lists; name one with {option('item_column')}")
    chosen = lists if layout == "baskets" else columns.choose(options, notes, item=lists[0])
    _check_list_size(table, lists[0], size)
    return _read_lists(_batches(file, table, chosen), collector)


def _check_declared_size(metadata: pq.FileMetaData, size: int) -> None:
    """Runs and dictionaries let a few bytes stand for any number of values, at 8 bytes each."""
    groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    rows = max(metadata.num_rows, sum(group.num_rows for group in groups))
    unpacked = sum(group.total_byte_size for group in groups)
    check_expansion(max(8 * rows, unpacked), size, _AS_TEXT)


def _check_list_size(table: pq.ParquetFile, position: int, size: int) -> None:
    """Lists are decoded whole, and a single one may declare billions of items."""
    name, metadata = table.schema_arrow.names[position], table.metadata
    leaves = [i for i, leaf in enumerate(table.schema) if leaf.path.startswith(f"{name}.")]
    # Asking for a column's damaged metadata aborts the process. A scan meets the same damage first,
    # raises an exception for it, and keeps no values.
    table.scan_contents([table.schema.column(leaf).path for leaf in leaves])
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    items = sum(group.column(leaf).num_values for group in groups for leaf in leaves)
    check_expansion(8 * items, size, _AS_TEXT)


def _batches(file: BinaryIO, table: pq.ParquetFile, chosen: list[int]) -> Batches:
    """The chosen columns block by block, with their row numbers from 1."""
    names = [table.schema_arrow.names[position] for position in chosen]
    if any(table.schema_arrow.names.count(name) > 1 for name in names):
        raise BadValueError("two columns have the same name; rename one")
    # Read as dictionaries, long texts that repeat are held once.
    leaves = [leaf.path for leaf in table.schema if leaf.physical_type == "BYTE_ARRAY"]
    table = pq.ParquetFile(file, read_dictionary=leaves, page_checksum_verification=True)
    has_lists = any(is_list(table.schema_arrow.field(name).type) for name in names)
    step = _BLOCK_VALUES >> 7 if has_lists else _BLOCK_VALUES
    row = 0
    with progress("Reading", table.metadata.num_rows) as advance:
        for group in range(table.num_row_groups):  # a dictionary ends with its row group
            for batch in table.iter_batches(step, [group], names, use_threads=False):
                batch.validate(full=True)
                yield np.arange(row, row + len(batch)) + 1, [batch.column(name) for name in names]
                row += len(batch)
                advance(len(batch))
    if row != table.metadata.num_rows:
        raise BadValueError("it does not hold the rows that it declares; get a fresh copy")


def _read_pairs(batches: Batches, collector: Collector) -> Sets:
    reader = ValueReader(collector.options.decimal, collector.notes, point_is_usual=True)
    for rows, (users, items, *rest) in batches:
        values, faults = None, []
        if rest:
            values = _values(rest[0], rows, reader, collector.options)
            faults = [bad_values(values, rest[0])]
        pairs = column_tokens(users, "id"), column_tokens(items, "item")
        collector.add_pairs(rows, *pairs, values, faults)
    return collector.finish(reader.settle())


def _values(
    column: pa.Array, rows: NDArray[np.int64], reader: ValueReader, options: Options
) -> NDArray[np.float64]:
    kind, types = getattr(column.type, "value_type", column.type), pa.types
    if is_text(kind) and not is_list(column.type):
        return reader.read(column, rows)
    options.refuse("a column of numbers", "decimal")
    numeric = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    if is_list(column.type) or not any(test(kind) for test in numeric):
        raise BadTypeError(
            f"the values are not numbers; choose others with {option('value_column')}"
        )
    if kind == pa.float32() or types.is_decimal(kind):
        column = column.cast(pa.string())  # so that a stored 0.7 is not just below min_value=0.7
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)[None]


def _read_lists(batches: Batches, collector: Collector) -> Sets:
    for rows, (*ids, lists) in batches:
        items, sizes, missing = flattened(lists)
        users = column_tokens(ids[0] if ids else pa.array(rows - 1), "id")
        faults = [(missing, lambda row: "the list of items is null")]
        collector.add_lists(rows, users, column_tokens(items, "item"), sizes, faults)
    return collector.finish()
