"""Columns of ids or items in canonical form: the batch counterpart of ``keys.canonical``."""

import re
import unicodedata
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import IntEnum
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from privann.sets.kernels import text_keys
from privann.sets.readers.options import Notes
from privann.support.limits import MAX_ID_BYTES, MAX_ITEM_BYTES, MAX_MARKS_IN_A_ROW

EXACT_FLOATS = 1 << 53  # from here on, several integers share one float64
NOT_TEXT = "\0"  # begins a worksheet's dates and errors; no text file or XML holds it

_MAX_BYTES = {"id": MAX_ID_BYTES, "item": MAX_ITEM_BYTES}
# Three zeros are left alone: 10.000 and 10,000 may be ten thousand.
_POINT_ZERO = r"^(0|-?[1-9][0-9]*)[.,](?:00?|0000+)$"
_SPACED_THOUSANDS = "^[1-9][0-9]{0,2}([\xa0\u202f][0-9]{3})+$"
_MARKED_THOUSANDS = r"^[1-9][0-9]{0,2}([., '][0-9]{3})+$"
_EXPONENT = r"^-?[1-9](?:[.,]([0-9]{1,40}))?[eE]\+([0-9]{2})$"


class Flaw(IntEnum):
    """Why a cell is no id or item."""

    NONE = 0
    EMPTY = 1
    LONG = 2
    ROUNDED = 3
    FRACTION = 4
    KIND = 5
    UNICODE = 6
    DATE = 7
    GROUPED = 8
    MARKS = 9

    def cause(self, role: str) -> str:
        return {
            Flaw.EMPTY: f"the {role} is empty",
            Flaw.LONG: f"the {role} is longer than the limit of {_MAX_BYTES[role]:,} bytes",
            Flaw.ROUNDED: f"the {role} was saved as a rounded number and may have lost digits",
            Flaw.FRACTION: f"the {role} is a number that is not whole",
            Flaw.KIND: f"the {role} is neither an integer nor text",
            Flaw.UNICODE: f"the {role} is not valid Unicode",
            Flaw.DATE: f"the {role} is a date or an error value, not text or a number",
            Flaw.GROUPED: f"the {role} seems to be a number saved with a thousands separator",
            Flaw.MARKS: f"the {role} has over {MAX_MARKS_IN_A_ROW} combining marks in a row",
        }[self]


def text_buffers(texts: pa.LargeStringArray) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The bytes of all texts, and where each starts in them."""
    if not len(texts):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
    return np.frombuffer(data or b"", np.uint8)[starts[0] : starts[-1]], starts - starts[0]


def keys_of(texts: pa.LargeStringArray) -> NDArray[np.int64]:
    return text_keys(*text_buffers(texts), 0)


def matching(texts: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


@dataclass(frozen=True)
class Tokens:
    """Cell i is ``texts[index[i]]``, so that a text in many cells need be held only once."""

    texts: pa.LargeStringArray
    text_flaws: NDArray[np.uint8]
    index: NDArray[np.integer[Any]]

    @classmethod
    def of(cls, texts: pa.LargeStringArray, role: str, flaws: Any = None) -> Self:
        """``role`` is "id" or "item". ``flaws`` are those that the caller has already found."""
        texts = texts.fill_null("") if texts.null_count else texts
        found = np.zeros(len(texts), np.uint8)
        sizes = np.diff(text_buffers(texts)[1])
        # Normalising takes time with the square of a run of combining marks, so these go first.
        found[sizes > _MAX_BYTES[role]] = Flaw.LONG
        for row in np.flatnonzero((sizes > 2 * MAX_MARKS_IN_A_ROW) & (found == 0)):
            found[row] = Flaw.MARKS * _piles_up_marks(texts[row].as_py())
        if found.any():
            texts = pc.if_else(found > 0, pa.scalar("?", texts.type), texts)
        texts = _composed(texts)
        sizes = np.diff(text_buffers(texts)[1])
        found[sizes == 0] = Flaw.EMPTY
        found[sizes > _MAX_BYTES[role]] = Flaw.LONG
        if flaws is not None:
            found = np.where(flaws, flaws, found).astype(np.uint8)
        return cls(texts, found, np.arange(len(texts)))

    @classmethod
    def of_cells(cls, cells: pa.LargeStringArray, role: str, notes: Notes) -> Self:
        """From text that a spreadsheet or a data frame may have held as floats."""
        data = text_buffers(cells)[0].tobytes()
        if data.isdigit():
            return cls.of(cells, role)
        flaws = np.zeros(len(cells), np.uint8)
        if (b".0" in data or b",0" in data) and (whole := matching(cells, _POINT_ZERO)).any():
            digits = pc.utf8_slice_codeunits(pc.ascii_rtrim(cells.filter(whole), "0"), 0, -1)
            flaws[whole] = Flaw.ROUNDED * (np.abs(digits.cast("f8").to_numpy()) >= EXACT_FLOATS)
            cells = pc.replace_with_mask(cells, pa.array(whole), digits)
            notes.guess(f"{role}s written like 42.0 are whole numbers")
        if b"+" in data and (powers := matching(cells, _EXPONENT)).any():
            spelt = [_spelt_out(cell) for cell in cells.filter(powers).to_pylist()]
            flaws[powers] = [Flaw.NONE if text else Flaw.ROUNDED for text in spelt]
            cells = pc.replace_with_mask(cells, pa.array(powers), pa.array(spelt, cells.type))
            notes.guess(f"{role}s written like 4.20e+01 are whole numbers")
        no_break = "\xa0".encode() in data or "\u202f".encode() in data
        if no_break and (spaced := matching(cells, _SPACED_THOUSANDS)).any():
            digits = pc.replace_substring_regex(cells.filter(spaced), "[^0-9]", "")
            cells = pc.replace_with_mask(cells, pa.array(spaced), digits)
            notes.guess(f"no-break spaces in {role}s set off thousands")
        if not data.translate(None, b"0123456789., '"):
            # Beside numbers below 1,000 and nothing else, 1.234 is not a code of its own.
            marked, small = matching(cells, _MARKED_THOUSANDS), matching(cells, "^[0-9]{0,3}$")
            if small.any() and (marked | small).all():
                flaws[marked] = Flaw.GROUPED
        if NOT_TEXT.encode() in data:
            flaws[matching(cells, r"^\x00")] = Flaw.DATE
        return cls.of(cells, role, flaws)

    def at(self, index: NDArray[np.integer[Any]]) -> Self:
        return replace(self, index=self.index[index])

    @property
    def flaws(self) -> NDArray[np.uint8]:
        return self.text_flaws[self.index]

    def keys(self) -> NDArray[np.int64]:
        return keys_of(self.texts)[self.index]


def _spelt_out(cell: str) -> str:
    """The integer that a number with an exponent stands for; empty unless every digit is there."""
    fraction, exponent = re.findall(_EXPONENT, cell)[0]
    number = Decimal(cell.replace(",", "."))
    exact = len(fraction) >= int(exponent) and number == int(number) and abs(number) < EXACT_FLOATS
    return str(int(number)) if exact else ""


def _piles_up_marks(text: str) -> bool:
    categories = "" if text.isascii() else "".join(map(unicodedata.category, text))
    return "Mn" * (MAX_MARKS_IN_A_ROW + 1) in categories.replace("Mc", "Mn")


def _composed(texts: pa.LargeStringArray) -> pa.LargeStringArray:
    """The texts in NFC, by Python's tables as everywhere else: Arrow has its own."""
    data = text_buffers(texts)[0].tobytes()
    # Every part of a text in NFC is in NFC.
    if data.isascii() or unicodedata.is_normalized("NFC", data.decode()):
        return texts
    coded = texts.dictionary_encode()
    distinct = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
    return pa.array(distinct, texts.type).take(coded.indices)
