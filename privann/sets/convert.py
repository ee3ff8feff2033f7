"""Turning the collections that callers hold into ``Sets``."""

import sys
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.sets.batch import Sets, offsets_of
from privann.sets.ids import Ids, is_int64_array
from privann.sets.keys import canonical, key_of
from privann.sets.types import SetsLike as SetsLike
from privann.support.errors import BadTypeError, BadValueError, quoted
from privann.support.limits import MAX_ITEM_BYTES
from privann.support.threads import map_threads

_BLOCK_ITEMS = 1 << 16
_PLAIN = {list, tuple, set, frozenset}


def as_sets(sets: Any, ids: Iterable[Any] | None = None, threads: int = 1) -> Sets:
    """``Sets`` from a mapping, an iterable of collections, a SciPy sparse matrix or ``Sets``."""
    sparse = sys.modules.get("scipy.sparse")  # if it is not imported, this is no sparse matrix
    if sparse and sparse.issparse(sets):
        return _from_sparse(sets, ids)
    if hasattr(sets, "columns"):
        raise BadTypeError("sets is a table; use Sets.from_frame(table, user_column, item_column)")
    if not _is_collection(sets):
        raise BadTypeError(
            f"sets must be a mapping from id to items, a list of item collections or a sparse "
            f"matrix, not {type(sets).__name__}; to read a file, use read_sets"
        )
    named = hasattr(sets, "keys") and hasattr(sets, "items")  # a mapping or a pandas Series
    if ids is not None and (named or isinstance(sets, Sets)):
        raise BadValueError("these sets already have ids; leave out ids=")
    if isinstance(sets, Sets):
        return sets
    if named:
        ids, sets = list(sets.keys()), (items for _, items in sets.items())
    elif _is_indicator_matrix(sets):
        raise BadValueError(
            "a dense matrix of 0 and 1 would be read as sets of the items 0 and 1; "
            "pass scipy.sparse.csr_array(matrix)"
        )
    rows = [row if type(row) in _PLAIN else _collection(row) for row in sets]
    return _from_rows(rows, _ids_for(len(rows), ids), threads)


def item_blocks(offsets: NDArray[np.int64], items: int, rows: int) -> list[slice]:
    """Runs of sets, each with about ``items`` items and at most ``rows`` sets."""
    count = len(offsets) - 1
    blocks, start = [], 0
    while start < count:
        stop = int(np.searchsorted(offsets, offsets[start] + items))
        stop = min(max(stop, start + 1), start + max(rows, 1), count)
        blocks.append(slice(start, stop))
        start = stop
    return blocks


def _is_indicator_matrix(sets: Any) -> bool:
    if not isinstance(sets, np.ndarray) or sets.ndim != 2 or sets.dtype.kind not in "biuf":
        return False
    return sets.shape[1] > 2 and sets.size > 0 and sets.min() >= 0 and sets.max() <= 1


def _is_collection(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | bytearray)


def _collection(items: Any) -> Sequence[Any]:
    if not _is_collection(items):
        raise BadTypeError(
            f"each set must be a collection of items, not a bare {type(items).__name__}; "
            f"write one set as [[item, item]] or {{id: [item, item]}}"
        )
    return items if is_int64_array(items) else list(items)


def _ids_for(count: int, ids: Iterable[Any] | None) -> Ids:
    if ids is None:
        return Ids(np.arange(count, dtype=np.int64))
    if isinstance(ids, set | frozenset):
        raise BadTypeError("ids is a set, which has no order to pair with the sets; pass a list")
    column = Ids.of(ids)
    if len(column) != count:
        raise BadValueError(f"there are {count:,} sets but {len(column):,} ids; give one id a set")
    return column.require_distinct()


def _from_sparse(matrix: Any, ids: Iterable[Any] | None) -> Sets:
    from privann.sets.kernels import all_ascend

    if matrix.ndim != 2:
        raise BadValueError("a sparse array of sets needs two dimensions; reshape it to (1, -1)")
    matrix = matrix.tocsr()
    if matrix.dtype.kind in "fc" and np.isnan(matrix.data.min(initial=0)):
        raise BadValueError("the sparse matrix holds NaN; store 1 for an item and 0 for none")
    # SciPy's has_canonical_format is a cached flag that goes stale, and min_size depends on this.
    if not (matrix.data.all() and all_ascend(matrix.indptr.astype(np.int64), matrix.indices)):
        matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    return Sets(_ids_for(matrix.shape[0], ids), matrix.indptr.astype(np.int64), matrix.indices)


def _from_rows(rows: list[Any], ids: Ids, threads: int) -> Sets:
    from privann.sets.kernels import drop_repeats

    offsets = offsets_of(np.fromiter(map(len, rows), np.int64, len(rows)))
    keys = np.empty(offsets[-1], np.int64)

    def keys_of(block: slice) -> NDArray[np.int64]:
        return keys[offsets[block.start] : offsets[block.stop]]

    def distinct(block: slice) -> NDArray[np.int64]:
        bounds = offsets[block.start : block.stop + 1]
        return drop_repeats(bounds - bounds[0], keys_of(block))

    # Two passes, so that a thread waits for the GIL once a block while another is joining text.
    blocks = item_blocks(offsets, _BLOCK_ITEMS, len(rows))
    map_threads(lambda block: _fill_keys(keys_of(block), rows[block], ids[block]), blocks, threads)
    kept = np.zeros_like(offsets)
    for block, local in zip(blocks, map_threads(distinct, blocks, threads), strict=True):
        source, target = offsets[block.start], kept[block.start]
        if source != target:
            keys[target : target + local[-1]] = keys[source : source + local[-1]]
        kept[block.start : block.stop + 1] = local + target
    return Sets(ids, kept, keys[: kept[-1]])


def _fill_keys(keys: NDArray[np.int64], rows: list[Any], ids: Ids) -> None:
    """Write the keys of all items of ``rows``, end to end, by the fastest path that fits them."""
    if all(isinstance(row, np.ndarray) for row in rows):
        np.concatenate(rows, out=keys, casting="unsafe")
        return
    with suppress(TypeError, UnicodeEncodeError):
        if _fill_text_keys(keys, rows):
            return
    if set(map(type, chain.from_iterable(rows))) <= {int, np.int32, np.int64}:
        with suppress(OverflowError):
            keys[:] = np.fromiter(chain.from_iterable(rows), np.int64, len(keys))
            return
    found: list[int] = []
    for number, row in enumerate(rows):
        try:
            found.extend(key_of(canonical(item, "item", MAX_ITEM_BYTES)) for item in row)
        except (BadTypeError, BadValueError) as error:
            raise type(error)(f"user {quoted(ids.form(number))}: {error}") from None
    keys[:] = found


def _fill_text_keys(keys: NDArray[np.int64], rows: list[Any]) -> bool:
    """Join all items with NUL and key them at once. False if an item holds NUL or is too long."""
    from privann.sets.kernels import joined_text_keys

    joined = "\0".join([*map("\0".join, filter(len, rows)), ""])
    if not joined.isascii() and max(map(len, chain.from_iterable(rows))) > MAX_ITEM_BYTES:
        return False  # before normalising, which can be quadratic
    # NUL composes with nothing, so normalising the whole is normalising each item.
    data = np.frombuffer(unicodedata.normalize("NFC", joined).encode(), np.uint8)
    return joined_text_keys(data, MAX_ITEM_BYTES, keys)
