"""Ids and items from cells of text, without what spreadsheets do to numbers."""

import re
from collections.abc import Callable
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from privann.readers.sources.rows import NO_RESULT, NOT_TEXT
from privann.sets.tokens import EXACT_FLOATS, Flaw, Tokens, matching, text_buffers

# Three zeros are left alone: 10.000 and 10,000 may be ten thousand.
_POINT_ZERO = r"^(0|-?[1-9][0-9]*)[.,](?:00?|0000+)$"
_SPACED_THOUSANDS = "^[1-9][0-9]{0,2}([\xa0\u202f][0-9]{3})+$"
_MARKED_THOUSANDS = r"^[1-9][0-9]{0,2}([., '][0-9]{3})+$"
_EXPONENT = r"^-?[1-9](?:[.,]([0-9]{1,40}))?[eE]\+([0-9]{2})$"


def cell_tokens(cells: pa.LargeStringArray, role: str, remark: Callable[[str], None]) -> Tokens:
    """From text that a spreadsheet or a data frame may have held as floats."""
    data = text_buffers(cells)[0].tobytes()
    if data.isdigit():
        return Tokens.of(cells, role)
    flaws = np.zeros(len(cells), np.uint8)
    if (b".0" in data or b",0" in data) and (whole := matching(cells, _POINT_ZERO)).any():
        digits = pc.utf8_slice_codeunits(pc.ascii_rtrim(cells.filter(whole), "0"), 0, -1)
        flaws[whole] = Flaw.ROUNDED * (np.abs(digits.cast("f8").to_numpy()) >= EXACT_FLOATS)
        cells = pc.replace_with_mask(cells, pa.array(whole), digits)
        remark(f"{role}s written like 42.0 are whole numbers")
    if b"+" in data and (powers := matching(cells, _EXPONENT)).any():
        spelt = [_spelt_out(cell) for cell in cells.filter(powers).to_pylist()]
        flaws[powers] = [Flaw.NONE if text else Flaw.ROUNDED for text in spelt]
        cells = pc.replace_with_mask(cells, pa.array(powers), pa.array(spelt, cells.type))
        remark(f"{role}s written like 4.20e+01 are whole numbers")
    no_break = "\xa0".encode() in data or "\u202f".encode() in data
    if no_break and (spaced := matching(cells, _SPACED_THOUSANDS)).any():
        digits = pc.replace_substring_regex(cells.filter(spaced), "[^0-9]", "")
        cells = pc.replace_with_mask(cells, pa.array(spaced), digits)
        remark(f"no-break spaces in {role}s set off thousands")
    if not data.translate(None, b"0123456789., '"):
        # Beside numbers below 1,000 and nothing else, 1.234 is not a code of its own.
        marked, small = matching(cells, _MARKED_THOUSANDS), matching(cells, "^[0-9]{0,3}$")
        if small.any() and (marked | small).all():
            flaws[marked] = Flaw.GROUPED
    if NOT_TEXT.encode() in data:
        flaws[matching(cells, r"^\x00")] = Flaw.DATE
        flaws[matching(cells, f"^{NO_RESULT}$")] = Flaw.FORMULA
    return Tokens.of(cells, role, flaws)


def _spelt_out(cell: str) -> str:
    """The integer that a number with an exponent stands for; empty unless every digit is there."""
    fraction, exponent = re.findall(_EXPONENT, cell)[0]
    number = Decimal(cell.replace(",", "."))
    exact = len(fraction) >= int(exponent) and number == int(number) and abs(number) < EXACT_FLOATS
    return str(int(number)) if exact else ""
