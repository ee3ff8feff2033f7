"""Telling from the first rows of a table whether it holds pairs or lines, and where they begin."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from privann.readers.columns import meaning, numbered_meaning
from privann.readers.headers import Top, usual
from privann.readers.options import LAYOUTS, Options, option
from privann.readers.rows import Rows
from privann.sets.tokens import keys_of, matching
from privann.support.errors import BadValueError

_WIDEST_GUESSED_PAIRS = 8  # wider rows with no header are as likely baskets of one size
_FEWEST_COUNTED_IDS = 20
_DATE = r"^(\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d{4})($|[ T])"
_PAIRS, _LINES, _BASKETS = (option("layout", name) for name in LAYOUTS)


def counted_cells(count: int) -> str:
    return f"{count} cell{'' if count == 1 else 's'}"


def _repeats(column: pa.Array) -> bool:
    return len(pc.unique(column)) < len(column)


def _counts_up(column: pa.Array) -> bool:
    return len(column) > 2 and bool((np.diff(keys_of(column)) == 1).all())


def margin_of(top: Top, sample: Rows) -> int:
    """The number of columns on the left that are empty, or that hold a data frame's index."""
    names, margin = top.names, int(sample.first_filled().min())
    margin = min(margin, next((i for i, name in enumerate(names) if name), margin))
    while margin < len(names) - 2 and (not names[margin] or meaning(names[margin]) == "index"):
        has_user = any(meaning(name) in ("user", "id") for name in names[margin + 1 :])
        if _repeats(sample.column(margin)) and not has_user:
            break  # the index is the user
        margin += 1
    return margin


def begins_with_row_numbers(sample: Rows) -> bool:
    """Whether pairs follow a column that only counts the rows."""
    wide = sample.widths.min() > 2
    return bool(wide and _counts_up(sample.column(0)) and _repeats(sample.column(1)))


def refuse_lists_in_cells(users: pa.Array, items: pa.Array) -> None:
    """A data frame with a column of lists is saved with each list as the text of one cell."""
    if not _repeats(users) and matching(items, r"(?s)^(\[.*\]|\{.*\})$").all():
        raise BadValueError(
            f"each row seems to hold a list of items in one cell; save the table as Parquet or "
            f"JSON Lines, or if a cell is one item, pass {_PAIRS}"
        )


def refuse_doubtful_columns(top: Top, sample: Rows, options: Options, user: int, item: int) -> None:
    """Columns that were taken for the user and the item, and do not look the part."""
    names = top.names if top.certain else [""] * (max(user, item) + 1)
    doubt = ""
    if options.user_column is None and user == 0 and meaning(names[user]) != "user":
        doubt = "the first column counts the rows" if begins_with_row_numbers(sample) else ""
    if options.item_column is None and meaning(names[item]) != "item":
        doubt = (
            f"column {item} holds dates" if matching(sample.column(item), _DATE).all() else doubt
        )
    if doubt:
        raise BadValueError(
            f"{doubt}, so it is not clear which are the user and the item; name them with "
            f"{option('user_column')} and {option('item_column')}"
        )
    if options.layout is None:
        refuse_lists_in_cells(sample.column(user), sample.column(item))


def _looks_like_baskets(sample: Rows, margin: int, top: Top) -> bool:
    """Baskets of one size repeat their first cell just as pairs do, and ids are not protected."""
    if top.certain or sample.widths.min() - margin < 3:
        return False
    cells = sample.row(0, _WIDEST_GUESSED_PAIRS + margin)[margin:]
    if {numbered_meaning(cell) for cell in top.names[margin:] or cells} == {"item"}:
        return True
    # Users can be each other's items, but words that fill a third column too are items.
    first, third = sample.column(margin), sample.column(margin + 2)
    words = first.filter(pc.match_substring_regex(first, r"\pL"))
    shared = pc.sum(pc.is_in(words, third)).as_py() or 0
    return _repeats(first) and shared > len(first) / 2


def guess_layout(top: Top, sample: Rows, options: Options, unit: str) -> str:
    margin = margin_of(top, sample)
    names, ids, widths = top.names[margin:], sample.column(margin), sample.widths - margin
    repeats, even = _repeats(ids), widths.min() == widths.max()
    if options.names_columns:
        return "pairs"
    if _looks_like_baskets(sample, margin, top):
        raise BadValueError(
            f"the first column seems to hold items, which must not become ids; pass {_BASKETS} if "
            f"each row is items only, or {_PAIRS} if it begins with a user and an item"
        )
    if len(names) > 1 and repeats:
        return "pairs"
    if top.certain and (layout := _layout_of_header(names, int(widths.max()))):
        return layout
    if widths.max() == 1:
        raise BadValueError(
            f"every row has one cell; name the separator with {option('separator')}, "
            f"or if each row is a set of one item, pass {_BASKETS}"
        )
    if repeats and (even or options.uses_values) and usual(widths) <= _WIDEST_GUESSED_PAIRS:
        return "pairs"
    if not even and len(ids) >= _FEWEST_COUNTED_IDS and _counts_up(ids):
        return "lines"
    if repeats and not even:
        odd = int((widths != usual(widths)).argmax())
        raise BadValueError(
            f"{unit} {sample.lines[odd]} has {counted_cells(widths[odd])} where most have "
            f"{usual(widths)}; if each row is a user and an item, correct it or pass {_PAIRS}; if "
            f"each is a set, pass {_BASKETS}, or {_LINES} where it begins with an id"
        )
    raise BadValueError(
        f"the first column may be an id or an item; pass {_LINES} if each row is an id and its "
        f"items, {_BASKETS} if it is items only"
        + (f", or {_PAIRS} if it is a user, an item and perhaps a value" if even else "")
    )


def _layout_of_header(names: list[str], widest: int) -> str | None:
    """What the names say about a table whose first column does not repeat."""
    meanings = [meaning(name) for name in names]
    series = [numbered_meaning(name) for name in names]
    if meanings[:1] in (["user"], ["id"]):
        if meanings[1:] == ["items"] and widest <= 2:
            raise BadValueError(
                f"each row may hold several items in one cell; put each item in a cell of its "
                f"own, or if a cell is one item, pass {_PAIRS}"
            )
        numbered = len(names) > 2 and set(series[1:]) == {"item"} and names[-1][-1:].isdigit()
        if numbered or meanings[1:] == ["items"]:
            return "lines"
    if series.count("item") == 1 or "value" in meanings:
        return "pairs"
    return None
