"""The order of text ids: by code point, except that digits at the end go by their count first.

So u9 comes before u10. ``sort_key`` is the definition. Most of a long list is put in order by eight
bytes of each key, as arrays, and only texts that agree in those are compared whole.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

_DIGITS = "0123456789"
_MOST_PLACES = 64  # that are searched for bytes in which the keys differ


def sort_key(text: str) -> tuple[str, int, str]:
    return text.rstrip(_DIGITS), len(text), text


def text_order(texts: Sequence[str]) -> NDArray[np.intp]:
    """The positions of ``texts``, sorted by ``sort_key``."""
    words = np.zeros(len(texts), np.uint64)
    differing = (column for column in _key_bytes(texts) if column.min() != column.max())
    for column in islice(differing, words.itemsize):
        words <<= np.uint64(8)
        words |= column
    order = np.argsort(words)
    words = words[order]
    tied = np.zeros(len(texts), bool)
    tied[1:] = words[1:] == words[:-1]
    tied[:-1] |= tied[1:]
    if tied.any():
        rows = order[tied]
        order[tied] = rows[_sorted_whole([texts[row] for row in rows.tolist()])]
    return order


def _sorted_whole(texts: list[str]) -> NDArray[np.intp]:
    """By ``sort_key``, in Arrow, which lets other threads run meanwhile."""
    import pyarrow as pa
    import pyarrow.compute as pc

    whole = pa.array(texts, pa.large_string())
    keys = {"stem": pc.ascii_rtrim(whole, _DIGITS), "size": pc.binary_length(whole), "all": whole}
    return pc.sort_indices(pa.table(keys), [(name, "ascending") for name in keys]).to_numpy()


def utf8_of(texts: Sequence[str]) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The texts' bytes end to end, and where each ends."""
    joined = "".join(texts)
    sizes = map(len, texts if joined.isascii() else map(str.encode, texts))
    return np.frombuffer(joined.encode(), np.uint8), np.fromiter(sizes, np.int64).cumsum()


def _key_bytes(texts: Sequence[str]) -> Iterator[NDArray[np.uint8]]:
    """Each place in turn of all keys, spelt as the stem, a zero, the count of digits, the digits.

    Nothing comes if some key cannot be spelt so.
    """
    data, ends = utf8_of(texts)
    sizes = np.diff(ends, prepend=0).astype(np.int32)
    digits = _digits_at_the_end(data, ends, sizes)
    if len(texts) < 2 or data.min() == 0 or digits.max() > 255:
        return
    starts, stems = ends - sizes, sizes - digits
    for place in range(min(int(sizes.max()) + 2, _MOST_PLACES)):
        column = data.take(starts + np.where(place < stems, place, place - 2), mode="clip")
        column[(place == stems) | (place - 2 >= sizes)] = 0
        yield np.where(place == stems + 1, digits.astype(np.uint8), column)


def _digits_at_the_end(
    data: NDArray[np.uint8], ends: NDArray[np.int64], sizes: NDArray[np.int32]
) -> NDArray[np.int32]:
    digits = np.zeros_like(sizes)
    rows = np.arange(len(sizes))
    count = 0
    while len(rows):
        count += 1
        last = data[ends[rows] - count]
        rows = rows[(last >= ord("0")) & (last <= ord("9"))]
        digits[rows] = count
        rows = rows[sizes[rows] > count]
    return digits
