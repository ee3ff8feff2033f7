"""Parquet: pairs, a column of lists, or a matrix."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from privann.readers.description import Description
from privann.readers.formats.collect import Collector, Fault, Items
from privann.readers.formats.joined import split_items
from privann.readers.formats.values import bad_values, entries_in, numbers_in
from privann.readers.options import WHOLE, option
from privann.readers.sources.parquet import holds_numbers, holds_text, matrix_columns
from privann.readers.sources.part import Part
from privann.sets.tokens import Tokens
from privann.sets.typed import column_tokens, flattened, is_list
from privann.support.errors import BadTypeError, BadValueError


def read_parquet(part: Part, collector: Collector) -> None:
    description = collector.description
    names = description.names
    user = [] if description.user_column is None else [names[description.user_column]]
    if description.layout == "matrix":
        if set(part.parquet.names) != set(names):
            raise BadValueError("its columns are not those of the other parts; give all the same")
        chosen = matrix_columns(description)
    else:
        positions = (description.item_column, description.value_column)
        chosen = [names[position] for position in positions if position is not None]
    done = 0
    for columns in part.parquet.blocks([*user, *chosen]):
        users = column_tokens(columns.pop(0), "id") if user else None
        if description.layout == "matrix":
            items, faults = _matrix(columns, chosen, description)
        elif description.layout == "pairs":
            items, faults = _pairs(columns, description)
        else:
            items, faults = _lists(columns[0])
        collector.add(np.arange(done, done + len(columns[0])) + 1, users, items, faults)
        done += len(columns[0])


def _pairs(columns: list[pa.Array], description: Description) -> tuple[Items, list[Fault]]:
    cells, *rest = columns
    sizes = None
    faults = []
    if description.item_separator != WHOLE and not is_list(cells.type):
        cells, sizes, elided = split_items(cells, description.item_separator)
        faults.append(elided)
    items = Items(column_tokens(cells, "item"), sizes)
    if rest:
        is_text = holds_text(rest[0].type)
        values = numbers_in(rest[0], description) if is_text else _numbers(rest[0])
        faults.append(bad_values(values, rest[0]))
        items = replace(items, values=items.spread(values))
    return items, faults


def _numbers(column: pa.Array) -> NDArray[np.float64]:
    if not holds_numbers(column.type):
        raise BadTypeError(
            f"the values are not numbers; choose others with {option('value_column')}"
        )
    if column.type == pa.float32() or pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # so that a stored 0.7 is not just below min_value=0.7
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _lists(lists: pa.Array) -> tuple[Items, list[Fault]]:
    if not is_list(lists.type):
        raise BadValueError("its items are not lists, as in the other parts; save all parts alike")
    items, sizes, missing = flattened(lists)
    null = Fault(missing, lambda row: "the list of items is null")
    return Items(column_tokens(items, "item"), sizes), [null]


def _matrix(
    columns: list[pa.Array], names: list[str], description: Description
) -> tuple[Items, list[Fault]]:
    rows, values = [], []
    for column in columns:
        if holds_text(column.type):
            entries = entries_in(column, description)
        else:
            entries = np.nan_to_num(_numbers(column), posinf=np.inf, neginf=np.inf)
        rows.append(np.flatnonzero(entries))
        values.append(entries[rows[-1]])
    owners = np.concatenate(rows)
    order = np.argsort(owners, kind="stable")
    positions = np.repeat(np.arange(len(names)), [len(found) for found in rows])
    tokens = Tokens.of(pa.array(names, pa.large_string()), "item").at(positions[order])
    entries = np.concatenate(values)
    bad = np.zeros(len(columns[0]), bool)
    bad[owners[~np.isfinite(entries)]] = True
    fault = Fault(bad, lambda row: "a cell is not a number, true, false or empty")
    return Items(tokens, np.bincount(owners, minlength=len(bad)), entries[order]), [fault]
