"""Describing Parquet and JSON, whose columns have names and types."""

from dataclasses import replace
from functools import cache
from typing import Any

import pyarrow as pa

from privann.readers.description import Description
from privann.readers.detect.columns import Columns
from privann.readers.detect.matrices import refuse_matrix, with_matrix
from privann.readers.detect.pairs import with_typed_columns
from privann.readers.detect.tables import NO_USERS
from privann.readers.detect.words import is_known, is_person, meaning
from privann.readers.names import folded, named
from privann.readers.options import COLUMN_OPTIONS, VALUE_OPTIONS, Layout, Options, option
from privann.readers.sources.json_values import ABSENT, Entries, Invalid, field
from privann.readers.sources.parquet import ParquetTable, holds_numbers, holds_text
from privann.sets.typed import is_list
from privann.support.errors import BadValueError, quoted

_SAMPLE_ROWS = 20_000
_LONGEST_CELL = 1000
_KEYED_RECORDS = 200
_AS_RECORDS = 'write records such as {"user": …, "item": …}, in an array or one a line'


def with_parquet(description: Description, table: ParquetTable, options: Options) -> Description:
    if not table.rows or not table.names:
        raise BadValueError(NO_USERS)

    @cache
    def cells(position: int) -> pa.Array:
        kind = table.schema.types[position]
        if pa.types.is_temporal(kind):
            return pa.array(["2000-01-01"] * min(table.rows, _SAMPLE_ROWS), pa.large_string())
        if not holds_text(kind) and not holds_numbers(kind):
            return pa.array(["…"] * min(table.rows, _SAMPLE_ROWS), pa.large_string())
        return table.first_texts(table.names[position], _SAMPLE_ROWS, _LONGEST_CELL)

    columns = Columns(tuple(table.names), True, cells)
    if options.layout == "matrix":
        description = replace(description, layout="matrix", names=columns.names)
        return with_matrix(description.stating("layout", "matrix"), columns, options)
    lists = [position for position, kind in enumerate(table.schema.types) if is_list(kind)]
    if not lists:
        refuse_matrix(columns, options)
    return with_typed_columns(description, columns, lists, options)


def with_json(description: Description, entries: Entries | None, options: Options) -> Description:
    if entries is None:
        raise BadValueError(NO_USERS)
    if options.layout == "matrix":
        options.refuse("JSON", "layout")
    values = [value for value in entries.values[:_SAMPLE_ROWS] if not isinstance(value, Invalid)]
    if not values:
        cause = entries.values[0].cause
        raise BadValueError(f"line {entries.places[0]}: {cause}; {_AS_RECORDS}")
    records = [value for value in values if isinstance(value, dict)]
    if 2 * len(records) < len(values):
        return _with_bare_values(description, values, options)
    if not any(records):
        raise BadValueError(NO_USERS)
    if not options.names_columns and _is_from_id_to_list(records):
        return _with_keys_as_ids(description, records, options)
    if len(entries.values) == 1:
        _refuse_wrappers(records[0], options)
    return _with_records(description, records, options)


def _with_bare_values(description: Description, values: list[Any], options: Options) -> Description:
    options.refuse("JSON without records", *COLUMN_OPTIONS, *VALUE_OPTIONS, "item_separator")
    has_lists = isinstance(values[0], list)
    if has_lists and options.layout == "baskets":
        return replace(description.stating("layout", "baskets"), layout="baskets")
    if not has_lists and options.user is not None and options.layout in (None, "pairs"):
        return replace(description.stating("layout", "pairs", "a list of items"), layout="pairs")
    if has_lists:
        remedy = f"if each is a set of items only, pass {option('layout', 'baskets')}"
    else:
        remedy = f"if they are one person's items, give the id with {option('user')}"
    kind = "lists" if has_lists else "single values"
    raise BadValueError(f"it is JSON that holds {kind}; {remedy}, and otherwise {_AS_RECORDS}")


def _is_from_id_to_list(records: list[dict[str, Any]]) -> bool:
    values = [value for record in records[:_KEYED_RECORDS] for value in record.values()]
    lists = [value for value in values if isinstance(value, list)]
    if any(isinstance(value[0], dict | list) for value in lists if value):
        return False
    if len(records) > 1 and not records[0].keys().isdisjoint(records[1]):
        return False
    is_record = len(records[0]) < 10 and any(meaning(key) == "items" for key in records[0])
    return len(lists) > 0.8 * len(values) and not is_record


def _with_keys_as_ids(
    description: Description, records: list[dict[str, Any]], options: Options
) -> Description:
    options.refuse("an object of lists", *VALUE_OPTIONS, "item_separator")
    first = records[0]
    if options.layout in (None, "pairs") and len(first) < 10:
        lists = [value for value in first.values() if isinstance(value, list)]
        is_even = len(lists) > 1 and len(set(map(len, lists))) == 1
        has_repeats = any(len(set(map(str, value))) < len(value) for value in lists)
        if is_even and (has_repeats or any(map(is_known, first))):
            raise BadValueError(
                f"its keys seem to name the columns of a table, not users; {_AS_RECORDS}"
            )
    if options.layout == "pairs":
        options.refuse("an object of lists", "layout")
    layout: Layout = options.layout or ("lines" if options.user is None else "baskets")
    description = replace(
        description.stating("layout", layout, "an object of lists"), layout=layout
    )
    if layout == "baskets" or options.layout:
        return description
    return replace(
        description.guessing("ids", "the object's keys", "each has a list"),
        id_warning=f"that the object's keys are ids is a guess, and ids are sent with no "
        f"protection; confirm it with {option('layout', 'lines')}, or if the file is one "
        f"person's, pass {option('user')}",
    )


def _refuse_wrappers(record: dict[str, Any], options: Options) -> None:
    values = record.values()
    has_lists = any(isinstance(value, list) for value in values)
    if any(isinstance(v, list) and v and isinstance(v[0], dict | list) for v in values):
        if options.item_column is None and not named(list(record), "items"):
            raise BadValueError(
                "its records are nested inside an object; save their array alone, as `jq .KEY` does"
            )
    elif all(isinstance(value, dict) for value in values):
        raise BadValueError(f"it is an object of objects; {_AS_RECORDS}")
    elif not has_lists and not options.names_columns and not any(map(is_known, record)):
        raise BadValueError(
            'it is an object of single values; give each id a list, as in {"7": [11, 12]}'
        )


def _with_records(
    description: Description, records: list[dict[str, Any]], options: Options
) -> Description:
    asked = {role: str(c) for role in COLUMN_OPTIONS if (c := getattr(options, role)) is not None}
    spellings: dict[str, str] = {}
    for record in records[:_KEYED_RECORDS]:
        for key in list(record)[:100]:
            spellings.setdefault(folded(key) or key, key)
    names = list(spellings.values())
    # Keys that differ from record to record may be items, and are then not shown.
    certain = all(any(field(r, name) is not ABSENT for r in records[:1]) for name in names)
    for role, key in asked.items():
        if all(field(record, key) is ABSENT for record in records):
            listing = Columns(tuple(names), certain, pa.array).listing()
            shown = f" ({listing})" if certain else ""
            raise BadValueError(
                f"there is no key {quoted(key)}{shown}; give {option(role)} another"
            )
        names = [name for name in names if folded(name) != folded(key) or name == key]
        names += [] if key in names else [key]

    @cache
    def cells(position: int) -> pa.Array:
        values = (field(record, names[position]) for record in records)
        return pa.array([_text(value) for value in values], pa.large_string())

    def is_of_lists(name: str) -> bool:
        values = [field(record, name) for record in records[:_KEYED_RECORDS]]
        values = [value for value in values if value is not ABSENT and value is not None]
        return 2 * sum(isinstance(value, list) for value in values) >= max(len(values), 1)

    lists = [position for position, name in enumerate(names) if is_of_lists(name)]
    columns = Columns(tuple(names), certain, cells)
    if not lists:
        refuse_matrix(columns, replace(options, layout="pairs"), _AS_RECORDS)
    # The keys "id" and "items" mean what they say, whatever other keys there are.
    usual = [position for position in named(names, "items") if position in lists]
    if usual and options.item_column is None:
        lists = usual
        records = records[:_KEYED_RECORDS]  # ids beside lists need no more evidence
    changes: dict[str, Any] = dict(asked)  # a key may be a number, but is never a position
    user = next(iter(named(names, "id")), None)
    if not usual and options.item_column is None and any(map(is_person, names)):
        user = None  # the id is that of the record
    return with_typed_columns(description, columns, lists, replace(options, **changes), user)


def _text(value: Any) -> str:
    if value is ABSENT or value is None:
        return ""
    if isinstance(value, list | dict):
        return "…"
    return str(value)[:_LONGEST_CELL].encode(errors="replace").decode()
