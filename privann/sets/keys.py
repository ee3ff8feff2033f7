"""The canonical form of items and ids, and their 64-bit keys. Frozen: see docs/formats.md."""

import math
import numbers
import re
import unicodedata
from typing import Any

import numpy as np
import xxhash

from privann.support.errors import BadTypeError, BadValueError

DECIMAL = re.compile(r"0|-?[1-9][0-9]*")
_INT64 = range(-(1 << 63), 1 << 63)


def canonical(value: object, role: str, max_bytes: int) -> int | str:
    """An int if ``value`` is, or spells, a 64-bit integer; else its text in NFC.

    ``role`` is "item" or "id". A refusal never shows the value, which may be a private item.
    """
    too_long = "an {} is longer than the limit of {:,} bytes; shorten or hash it"
    if isinstance(value, str):
        if len(value) <= 20 and DECIMAL.fullmatch(value) and int(value) in _INT64:
            return int(value)
        if len(value) > 2 * max_bytes:  # too long in any form, and normalising can be quadratic
            raise BadValueError(too_long.format(role, max_bytes))
        text = unicodedata.normalize("NFC", str.__str__(value))
    elif isinstance(value, numbers.Integral) and not isinstance(value, bool | np.timedelta64):
        if int(value) in _INT64:
            return int(value)
        if int(value).bit_length() > 14_000:  # Python will not print it
            raise BadValueError(too_long.format(role, max_bytes))
        text = str(int(value))
    else:
        raise BadTypeError(
            f"an {role} must be an integer or text, not {type(value).__name__}; "
            f"{_remedy(value, role)}"
        )
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise BadValueError(
            f"an {role} is not valid Unicode (it has a lone surrogate); save its source as UTF-8"
        ) from None
    if size > max_bytes:
        raise BadValueError(too_long.format(role, max_bytes))
    return text


def is_missing(value: object) -> bool:
    """Whether ``value`` is None, NaN, a masked entry, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def _remedy(value: object, role: str) -> str:
    """What to do about a value of the wrong type. ``str()`` would take any, and often misread."""
    if is_missing(value):
        return "it is missing, so fill it in or leave it out"
    if isinstance(value, bytes | bytearray):
        return "convert it with .decode() or .hex()"
    if role == "item" and isinstance(value, bool | np.bool_ | float | np.floating):
        return (
            "if each column stands for an item, pass scipy.sparse.csr_array(numpy.array(rows)); "
            "for one user and one item a row, use Sets.from_frame; if the values are the items, "
            "convert whole numbers with int() and others with str()"
        )
    if role == "item" and np.iterable(value):
        return "pass only the part of it that is the item, or join its parts into one text"
    return "convert it with int() or str()"


def key_of(form: int | str) -> int:
    """The signed 64-bit key of a canonical form: the integer itself, or XXH64 of the text."""
    if isinstance(form, int):
        return form
    digest = xxhash.xxh64_intdigest(form.encode())
    return digest - ((digest >> 63) << 64)


def mix64(x: Any) -> Any:
    """The SplitMix64 finaliser, a bijection on uint64. It serves NumPy arrays and Numba alike."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))
