"""Finding where a table begins: below any title, and below its header if it has one."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from privann.readers.columns import folded, is_position, meaning, named, numbered_meaning
from privann.readers.options import COLUMN_OPTIONS, Options, option
from privann.readers.rows import Rows
from privann.sets.tokens import matching
from privann.support.errors import BadValueError
from privann.support.limits import MAX_COLUMNS

COMMENT = r"^((#+|%+|//)(\s|$)|```)"

_TITLE_ROWS = 30
_INSPECTED_COLUMNS = 50
_NUMBERED = re.compile(r"(?:col|column|field|var|v|x|f|c)[0-9]+")
_NUMBER = r"^[-+]?[0-9][0-9.,]*$"


@dataclass(frozen=True)
class Top:
    """A table's first rows: ``titles`` to pass over, then a header with ``names`` if any."""

    titles: int
    names: list[str]
    certain: bool = False  # that the header is not a row of data, so that it may be shown


def usual(widths: np.ndarray) -> int:
    """The most common width; of several, the one that the lowest rows have."""
    values, last, counts = np.unique(widths[::-1], return_index=True, return_counts=True)
    return int(values[np.lexsort((last, -counts))[0]])


def _is_known_header(cells: list[str], options: Options) -> bool:
    columns = [getattr(options, name) for name in COLUMN_OPTIONS]
    asked = [column for column in columns if column is not None and not is_position(column)]
    if asked and sum(map(bool, cells)) > 1 and all(named(cells, name) for name in asked):
        return True
    meanings = [meaning(cell) for cell in cells]
    if options.layout == "baskets":
        return meanings == ["items"]
    begins_with_id = cells[0][-1:].isdigit() and not meanings[0]
    if begins_with_id or any(re.match(_NUMBER, cell) for cell in cells):
        return False
    found, listed = set(meanings), {numbered_meaning(cell) for cell in cells[1:2]}
    if meanings[0] in ("user", "id") and listed & {"item", "items"}:
        return True
    if options.layout == "lines":
        return False
    return bool(found & {"user", "id"} and found & {"item", "items", "value"})


def known_header(rows: Rows, options: Options) -> int | None:
    """The first row near the top whose words show it to be a header."""
    for number in range(min(len(rows), _TITLE_ROWS)):
        if _is_known_header(rows.row(number, _INSPECTED_COLUMNS), options):
            return number
    return None


def _is_comment(rows: Rows, number: int) -> bool:
    return bool(re.match(COMMENT, rows.row(number, 1)[0]))


def find_top(rows: Rows, options: Options, unit: str) -> Top:
    """The top of the table that begins with ``rows``."""
    header = None if options.header is False else known_header(rows, options)
    if header is not None and options.skip_lines is None:
        header = _last_of_headers(rows, header, options)
        _refuse_data_above(rows, header, options, unit)
        return Top(header, _names(rows, header), certain=True)
    titles = 0 if options.skip_lines is not None else _count_titles(rows, options)
    table = rows[titles:]
    if header == titles or options.header is not None:
        is_header: bool | None = options.header is not False
    elif len(table) < 2:
        is_header = False
    elif options.layout in ("lines", "baskets"):
        is_header = None if options.skip_lines is None and _begins_oddly(table, options) else False
    else:
        is_header = _looks_like_header(table, options)
    if is_header is None:
        line = int(table.lines[0])
        raise BadValueError(
            f"{unit} {line} may be a header or data; say which with {option('header', True)} or "
            f"{option('header', False)}, or pass over a title with {option('skip_lines', line)}"
        )
    return Top(titles, _names(rows, titles) if is_header else [], certain=header == titles)


def _last_of_headers(rows: Rows, header: int, options: Options) -> int:
    """A title such as "User ratings", split at its spaces, reads like a header itself."""
    below = known_header(rows[header + 1 : header + 4], options)
    if below is None or _names(rows, header + 1 + below) == _names(rows, header):
        return header
    lower = header + 1 + below
    return lower if rows.widths[header] != usual(rows.widths[lower:]) else header


def _names(rows: Rows, number: int) -> list[str]:
    names = rows.row(number, MAX_COLUMNS + 1)
    # "# user item" split at its spaces has a cell more than the rows below.
    return names[1:] if names[0] in ("#", "%") and len(names) > usual(rows.widths) else names


def _refuse_data_above(rows: Rows, header: int, options: Options, unit: str) -> None:
    """Sorting a file moves its header among the data, and what is above must not be lost."""
    for number in range(header):
        as_wide = options.layout == "lines" or rows.widths[number] == rows.widths[header]
        filled = sum(map(bool, rows.row(number, _INSPECTED_COLUMNS)))
        if as_wide and filled > 1 and not _is_comment(rows, number):
            line = int(rows.lines[header])
            raise BadValueError(
                f"{unit} {line} looks like a header, but {unit} {rows.lines[number]} above it "
                f"looks like data; pass over what is above with {option('skip_lines', line - 1)}, "
                f"or read all as data with {option('header', False)}"
            )


def _count_titles(rows: Rows, options: Options) -> int:
    """Comments and, above pairs, lone cells of words."""
    in_pairs = options.layout in (None, "pairs") and usual(rows.widths) > 1
    for number in range(min(len(rows) - 1, _TITLE_ROWS)):
        cells = [cell for cell in rows.row(number, _INSPECTED_COLUMNS) if cell]
        wordy = " " in cells[0] or (rows.counts[number] == 1 and cells[0].isalpha())
        lone = in_pairs and len(cells) == 1 and wordy
        if not _is_comment(rows, number) and (not lone or _recurs(rows[number:], 0)):
            return number
    return min(len(rows) - 1, _TITLE_ROWS)


def _recurs(rows: Rows, position: int) -> bool:
    """Whether the first row's cell is also further down its column."""
    column = rows.column(position)
    return bool(column[0].as_py()) and pc.index(column[1:], column[0]).as_py() >= 0


def _looks_like_header(rows: Rows, options: Options) -> bool | None:
    """Whether a first row with no known words differs as a header does. None if unclear."""
    cells, below = rows.row(0, _INSPECTED_COLUMNS), rows[1:]
    filled = [i for i, cell in enumerate(cells) if cell]
    leading = filled[:2]  # the user and the item, if this is data
    if len(filled) < 2 or any(_recurs(rows, i) for i in leading if not cells[i].isdigit()):
        return False
    numeric = [i for i in filled if matching(below.column(i), _NUMBER).all()]
    if [cells[i] for i in filled] == [str(n) for n in range(len(filled))]:
        # The names that pandas gives to columns that have none, perhaps after an index.
        if filled[0] > 0 and below.row(0, 1) != [""]:
            return True
        return False if filled[0] in numeric else None
    if any(re.match(_NUMBER, cell) for cell in cells):
        return False
    if all(_NUMBERED.fullmatch(folded(cells[i])) for i in filled):
        return True if numeric else None
    if any(re.search("[0-9]", cells[i]) for i in leading):
        return None if numeric else False
    # One word above a column with digits is too little: a user may be called "admin".
    with_digits = [i for i in filled if matching(below.column(i), "[0-9]|^$").all()]
    if len(with_digits) > 1 or set(numeric) - set(leading):
        return True
    if meaning(cells[filled[0]]) in ("user", "id"):
        return True
    said_pairs = options.layout or options.names_columns
    if not said_pairs and len(pc.unique(rows.column(filled[0]))) == len(rows):
        return False  # these may be no pairs, and the doubt about the layout is the one to report
    return None


def _begins_oddly(rows: Rows, options: Options) -> bool:
    """Whether the first of lines or baskets may be a header or a title, which look like sets."""
    cells, below = rows.row(0, _INSPECTED_COLUMNS), rows[1:].column(0)
    no_numbers = not any(re.match(_NUMBER, cell) for cell in cells)
    if options.layout == "baskets":
        signs = [
            set(map(numbered_meaning, cells)) == {"item"} and not matching(below, "[0-9]$").any(),
            no_numbers and matching(below, _NUMBER).all(),
        ]
    else:
        signs = [
            meaning(cells[0]) in ("user", "id"),
            len(cells) == 1 and " " in cells[0] and not matching(below, " ").any(),
            no_numbers and not re.search("[0-9]", cells[0]) and matching(below, "[0-9]").all(),
            len(below) > 4 and matching(below, _NUMBER).all() and not re.match(_NUMBER, cells[0]),
        ]
    return any(signs)
