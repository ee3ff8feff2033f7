"""Finding a column by its name or its position."""

import re
import unicodedata
from collections.abc import Sequence

_TYPE = re.compile(r"(?i) ?: ?(token|float|double|u?int|long|str|string|text|bool)\d*(_seq)?$")


def folded(name: str) -> str:
    """A name without its case, spaces, punctuation and type: "User ID" is user_id:token."""
    if not name or (name.isascii() and name.isalnum()):
        return name[:200].lower()
    bare = _TYPE.sub("", name[:200])
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", bare).casefold())


def named(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the columns of this name, or failing that of one spelt much like it."""
    exact = [i for i, name in enumerate(names) if name == wanted]
    if exact or not (wanted := folded(wanted)):
        return exact
    return [i for i, name in enumerate(names) if folded(name) == wanted]


def is_position(column: str | int) -> bool:
    return isinstance(column, int) or bool(re.fullmatch("[0-9]{1,9}", column))


def by_position(names: Sequence[str], position: int) -> int | str:
    """How to ask for a column by position. A name wins over a flag's number, so 0 may need 00."""
    text = str(position)
    while named(names, text) not in ([], [position]):
        text = f"0{text}"
    return position if text == str(position) else text
