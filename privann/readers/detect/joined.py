"""Telling a column of lists, such as 11|12, from one of items with marks in them."""

import re
from collections import defaultdict

import pyarrow as pa

from privann.readers.detect.sample import all_match
from privann.readers.options import SPACES, option, spelt
from privann.readers.sources.printed_lists import CONSTRUCTORS
from privann.sets.tokens import matching, text_buffers
from privann.support.errors import BadValueError

_MARKS = ("|", ";", ",", "\t", "\n", SPACES)
_RARE_MARKS = ("::", "+", "/", "^", "~", "•", "·", "、", "，")
_MARKS_OF_NUMBERS = ("::", ":", "/", "+", "^", "#", "&", "_")
_BRACKETED = rf"(?s)^({CONSTRUCTORS}|Map|Counter)?(\[.*\]|\(.*\)|\{{.*\}})$|^$"
_CODE = r"[A-Za-z_#-]*[0-9][A-Za-z0-9_.-]*"
_INSPECTED = 1000


def refuse_lists(items: pa.Array, one_row_each: bool, is_plural: bool = False) -> None:
    """Refuse a column that plainly holds lists. Less evidence will do if no user has two rows."""
    if mark := list_mark(items, one_row_each, is_plural):
        raise joined_refusal(mark)


def joined_refusal(mark: str) -> BadValueError:
    name = "tab" if mark == "\t" else spelt(mark)
    return BadValueError(
        f"a row seems to hold a list of items in one cell; split such cells with "
        f"{option('item_separator', name)}, or if each is one item, give that option the word none"
    )


def commonest_mark(items: pa.Array) -> str | None:
    """The mark that would divide the cells, if they were lists."""
    cells = items[:_INSPECTED].to_pylist()
    return next((mark for mark in _MARKS if any(mark in cell for cell in cells)), None)


def list_mark(items: pa.Array, one_row_each: bool, is_plural: bool) -> str | None:
    """What divides the items, if the cells plainly hold lists."""
    data = text_buffers(items)[0].tobytes()
    if not data or data.isdigit():
        return None
    cells = [cell for cell in items[:: len(items) // _INSPECTED + 1].to_pylist() if cell]
    if all_match(items, _BRACKETED):
        return _bracketed_mark(cells, one_row_each)
    if b"\x02" in data:  # Hive's, which is in no item
        return "\x02"
    if one_row_each and (rare := _rare_mark(cells)):
        return rare
    for mark in (*_MARKS, *_MARKS_OF_NUMBERS):
        if mark.encode() not in data:
            continue
        token = _CODE if mark in _MARKS else "[0-9]+"
        joint = f" *{re.escape(mark)} *"
        if all_match(items, f"^(({joint})?{token}({joint}{token})*({joint})?)?$"):
            joined = items.filter(matching(items, re.escape(mark)))[:_INSPECTED].to_pylist()
            if _joins_codes(list({*cells, *joined}), mark, one_row_each):
                return mark
        elif mark in _MARKS and _joins_words(cells, mark, one_row_each, is_plural):
            return mark
    return None


def _rare_mark(cells: list[str]) -> str | None:
    """A mark that divides most cells, into lists of different lengths."""
    if sum(bool(re.search("[|;]|://", cell)) for cell in cells) > len(cells) / 2:
        return None
    for mark in _RARE_MARKS:
        lists = _split(cells, mark)
        sizes = [len(parts) for parts in lists if len(parts) > 1]
        is_path = mark == "/" and " / " not in "".join(cells) and _wandering(lists) <= 0.4
        varies = len(set(map(len, lists))) > 1
        if len(sizes) >= max(2, len(cells) / 2) and varies and not is_path:
            return mark
    return None


def _bracketed_mark(cells: list[str], one_row_each: bool) -> str | None:
    insides = [re.sub(r"""^\w*.|.$|"[^"]*"|'[^']*'""", "q", cell)[1:-1] for cell in cells]
    mark = next((mark for mark in _MARKS if any(mark in inside for inside in insides)), None)
    quoted_or_numbers = all(re.match(r"""\w*.\s*(["'\])}]|np\.|-?[0-9])""", cell) for cell in cells)
    if mark is None:
        is_list = one_row_each or (quoted_or_numbers and all(cell[0] == "[" for cell in cells))
        return "," if is_list else None
    is_point = all(re.fullmatch(r"-?\d+\.\d*[1-9]\d*, ?-?\d+\.\d+", inside) for inside in insides)
    if is_point or (mark == SPACES and not quoted_or_numbers and not one_row_each):
        return None
    return SPACES if mark == "\n" else mark


def _split(cells: list[str], mark: str) -> list[list[str]]:
    return [[part.strip() for part in cell.split(mark) if part.strip()] for cell in cells]


def _wandering(lists: list[list[str]]) -> float:
    """The share of the parts of longer cells that also occur alone or in another place.

    An item of a list can stand anywhere, whereas in "Smith, Jo" each part has its place.
    """
    places = defaultdict(set)
    for parts in lists:
        for place, part in enumerate(parts):
            places[part].add(place if len(parts) > 1 else -1)
    inner = [part for parts in lists if len(parts) > 1 for part in parts]
    return sum(len(places[part]) > 1 for part in inner) / max(len(inner), 1)


def _joins_codes(cells: list[str], mark: str, one_row_each: bool) -> bool:
    lists = _split(cells, mark)
    longer = [parts for parts in lists if len(parts) > 1]
    sizes = set(map(len, lists))
    if not longer or (
        len(longer) == 1 and not _wandering(lists) and not "".join(longer[0]).isdigit()
    ):
        return False
    is_padded = any(part.startswith("0") and len(part) > 1 for parts in longer for part in parts)
    if mark in _MARKS_OF_NUMBERS:  # dates, times and ISBNs have these marks too
        return len(sizes) > (1 if one_row_each else 2) and _wandering(lists) > 0.4 and not is_padded
    if mark in "|;":
        return one_row_each or len(sizes) > 1 or _wandering(lists) > 0 or _are_alike(longer)
    if mark == "," and all(len(parts) == 2 and not parts[1].strip("0") for parts in longer):
        return False  # 42,00
    is_thousands = all(
        re.fullmatch(r"[1-9][0-9]?( [0-9]{3}){1,2}", " ".join(parts)) for parts in longer
    )
    if is_thousands and not _wandering(lists):
        return False
    if one_row_each or _are_alike(longer):
        return True
    is_numbers = all(part.isdigit() for parts in longer for part in parts)
    if is_padded or not is_numbers:  # telephone numbers and postcodes
        return len(sizes) > 1 and _wandering(lists) > 0.3
    return len(sizes) > 1 or _wandering(lists) > 0


def _are_alike(lists: list[list[str]]) -> bool:
    """Whether the parts have the same shapes in every place, unlike those of 555 0142."""
    firsts = {re.sub("[0-9]", "0", parts[0]) for parts in lists}
    return not firsts.isdisjoint(re.sub("[0-9]", "0", parts[-1]) for parts in lists)


def _joins_words(cells: list[str], mark: str, one_row_each: bool, is_plural: bool) -> bool:
    lists = _split(list(set(cells)), mark)
    longer = [parts for parts in lists if len(parts) > 1]
    if longer and one_row_each and len(cells) > 2 and mark == "|" and " | " not in "".join(cells):
        return True
    if len(longer) < 2 and not (
        longer and ((is_plural and one_row_each) or _wandering(lists) == 1)
    ):
        return False
    if all("://" in parts[0] and "://" not in parts[1] for parts in longer):
        return False  # one address
    share = len(longer) / len(lists)
    wandering = _wandering(lists)
    varies = len(set(map(len, lists))) > 1
    if mark == SPACES:
        if one_row_each and is_plural:
            return True
        return (one_row_each or is_plural) and varies and wandering > 0.4
    if mark in "|;":
        is_common = share >= 0.5 and (one_row_each or is_plural)
        return is_common or wandering >= 0.3 or (share >= 0.3 and varies)
    # "Matrix, The" has two parts and a space.
    is_tight = not any(f"{mark} " in cell for cell in cells)
    is_unlike_prose = is_tight or max(map(len, longer)) > 2
    if share >= 0.5 and one_row_each and (is_plural or is_unlike_prose):
        return True
    if share >= 0.5 and is_tight and (varies or is_plural):
        return True
    return share >= 0.25 and wandering >= 0.3
