"""Pairs in a pandas, Polars or Arrow table. Neither pandas nor Polars is imported here."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from privann.sets.ids import Ids
from privann.sets.pairs import Owners, drained, grouped
from privann.sets.tokens import Flaw, Tokens
from privann.sets.typed import column_tokens, object_tokens
from privann.support.errors import BadTypeError, BadValueError, quoted

_BLOCK_ROWS = 1 << 20


def frame_keys(
    frame: Any, user_column: Any, item_column: Any
) -> tuple[Ids, NDArray[np.int64], NDArray[np.int64]]:
    """The arguments of ``Sets.from_keys`` for a table of pairs."""
    labels, columns = _columns(frame)
    chosen = _position(labels, user_column), _position(labels, item_column)
    if chosen[0] == chosen[1]:
        raise BadValueError("user_column and item_column are the same column; name two")
    users, items = (columns[position] for position in chosen)
    owners = Owners()
    keys = []
    for start in range(0, len(users), _BLOCK_ROWS):
        block = slice(start, min(start + _BLOCK_ROWS, len(users)))
        user_tokens = _tokens(users[block], "id")
        item_tokens = _tokens(items[block], "item")
        _refuse_flaws(user_tokens.flaws, item_tokens.flaws, start)
        owners.add(user_tokens)
        keys.append(item_tokens.keys())
    ids, positions = owners.finish()
    return ids, *grouped(positions, drained(keys, np.int64), len(ids))


def _refuse_flaws(of_ids: NDArray[np.uint8], of_items: NDArray[np.uint8], start: int) -> None:
    if len(bad := np.flatnonzero(of_ids | of_items)):
        row = bad[0]
        cause = Flaw(of_ids[row]).cause("id") if of_ids[row] else Flaw(of_items[row]).cause("item")
        raise BadValueError(f"row {start + row}: {cause}; correct or drop it (rows count from 0)")


def _columns(frame: Any) -> tuple[list[Any], list[Any]]:
    """The table's labels, and its columns in a form that slices by position."""
    if isinstance(frame, pa.Table | pa.RecordBatch):
        return frame.schema.names, frame.columns
    if hasattr(frame, "get_columns"):  # Polars
        return frame.columns, frame.get_columns()
    if hasattr(frame, "iloc") and frame.ndim == 2:  # pandas, whose index may hold the users
        levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
        columns = [column.array for _, column in frame.items()]
        columns += [frame.index.get_level_values(level).array for level in levels]
        return [*frame.columns, *levels], columns
    raise BadTypeError(
        f"frame must be a pandas or Polars DataFrame or an Arrow table, not "
        f"{type(frame).__name__}; collect a lazy frame first, and read a file with read_sets"
    )


def _position(labels: list[Any], wanted: Any) -> int:
    if not isinstance(wanted, str | int | np.integer | tuple) or isinstance(wanted, bool):
        raise BadTypeError(f"a column is a name or a position, not {type(wanted).__name__}")
    found = [position for position, label in enumerate(labels) if label == wanted]
    if not found and isinstance(wanted, int | np.integer) and 0 <= wanted < len(labels):
        return int(wanted)
    if len(found) != 1:
        listing = "the columns are " + ", ".join(map(quoted, labels[:12]))
        if len(labels) > 12:
            listing += ", …"
        raise BadValueError(
            f"there is {'more than one' if found else 'no'} column {quoted(wanted)} ({listing}); "
            f"give a name that one column has, or a position from 0"
        )
    return found[0]


def _tokens(column: Any, role: str) -> Tokens:
    if not isinstance(column, pa.Array | pa.ChunkedArray):
        converted = _as_arrow(column)
        if isinstance(converted, list):
            return object_tokens(converted, role)
        column = converted
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    return column_tokens(column, role)


def _as_arrow(column: Any) -> Any:
    """An Arrow array; or a list where Arrow would fail, or force mixed values into one type."""
    if hasattr(column, "to_arrow"):
        plain = str(column.dtype) not in ("Object", "Int128", "UInt128")
        return column.to_arrow() if plain else column.to_list()
    if str(getattr(column, "categories", column).dtype) != "object":
        try:
            return pa.array(column, from_pandas=True)
        except (pa.ArrowException, TypeError, ValueError):
            pass
    values = np.array(column, object)
    values[column.isna()] = None
    return values.tolist()
