"""Cells that hold several items, as people join them and as programs print lists."""

import ast
import json
import re
import warnings
from contextlib import suppress
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from privann.readers.formats.collect import Fault
from privann.readers.options import SPACES
from privann.readers.sources.printed_lists import CONSTRUCTORS, NESTED, NESTED_CAUSE
from privann.readers.sources.rows import PADDING
from privann.sets.batch import offsets_of
from privann.sets.tokens import matching, text_buffers

_TEXT = pa.large_string()
_CLOSING = {"[": "]", "(": ")", "{": "}"}
_QUOTED = r"""(?:"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')"""
_PLAIN_LIST = r"""^(\[[^][(){}'"]*\]|\([^][(){}'"]*\)|\{[^][(){}'"]*\})$"""
_INTRICATE = rf"""['"]|^({CONSTRUCTORS}|character|integer)?[[({{]"""
_CALL = re.compile(rf"(?s)(?:{CONSTRUCTORS})(\(.*\)|\[.*\])")
_DTYPE = re.compile(r",\s*dtype=[^,]*$")
_SCALAR = re.compile(r"(?s)np\.(?:u?int|float|str_)\d*\((.*)\)")  # as NumPy prints one in a list
_ELIDED = r"^\w*[[({].*[ ,]\.\.\.[ ,].*[])}]$"


def split_items(cells: pa.Array, separator: str) -> tuple[pa.Array, NDArray[np.int64], Fault]:
    """The items of all cells end to end, how many each cell has, and those that hide some."""
    cells = pc.utf8_trim(cells.cast(_TEXT).fill_null(""), PADDING)
    plain = matching(cells, _PLAIN_LIST)
    intricate = matching(cells, _INTRICATE) & ~plain
    elided = matching(cells, f"(?s){_ELIDED}")
    nested = matching(cells, NESTED)
    bare = pc.if_else(plain, pc.utf8_slice_codeunits(cells, 1, -1), cells) if plain.any() else cells
    if separator == SPACES:
        lists = pc.utf8_split_whitespace(bare)
    else:
        lists = pc.split_pattern(bare, separator)
    if intricate.any():
        parsed = [_items_of(cell, separator) for cell in cells.filter(intricate).to_pylist()]
        index = np.arange(len(cells))
        index[intricate] = len(cells) + np.arange(len(parsed))
        lists = pa.concat_arrays([lists, pa.array(parsed, lists.type)]).take(index)
    items = pc.utf8_trim(lists.flatten(), PADDING)
    filled = np.diff(text_buffers(items)[1]) > 0
    bounds = offsets_of(pc.list_value_length(lists).to_numpy())
    cut_short = "the list was printed with ... in place of some items"
    fault = Fault(elided | nested, lambda row: NESTED_CAUSE if nested[row] else cut_short)
    return items.filter(filled), np.diff(offsets_of(filled)[bounds]), fault


@cache
def _item_pattern(separator: str) -> re.Pattern[str]:
    mark = r"\s+" if separator == SPACES else re.escape(separator)
    indent = r"\s*+" if separator.strip() else " *+"  # NumPy wraps a long list
    quoted = rf"{indent}(?:({_QUOTED})|np\.str_\(({_QUOTED})\))\s*?"
    return re.compile(rf"(?s)(?:{quoted}|(.*?))(?:{mark}|\Z)")


def _items_of(cell: str, separator: str) -> list[str]:
    if cell in ("character(0)", "integer(0)"):
        return []
    if call := _CALL.fullmatch(cell):
        cell = _DTYPE.sub("", _unbracketed(call[1]))
    items = []
    for quoted, in_call, plain in _item_pattern(separator).findall(_unbracketed(cell)):
        if quoted or in_call:
            items.append(_unquoted(quoted or in_call))
        else:
            scalar = _SCALAR.fullmatch(plain.strip())
            items.append(scalar[1] if scalar else plain)
    return items


def _unbracketed(cell: str) -> str:
    """Without the brackets round it. In "(500) Days|Up (2009)" they are not round it."""
    closing = _CLOSING.get(cell[:1])
    if closing is None or not cell.endswith(closing):
        return cell
    depth = 0
    for piece in re.findall(rf"(?s)(?<!\w){_QUOTED}|[][(){{}}]", cell[1:-1]):
        depth += (piece == cell[0]) - (piece == closing)
        if depth < 0:
            return cell
    return cell[1:-1]


def _unquoted(item: str) -> str:
    if "\\" in item:
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError), warnings.catch_warnings(action="ignore"):
                return parse(item).encode().decode()  # which fails for a lone surrogate
    return item[1:-1]
