"""What the caller asks of a reader."""

import codecs
import numbers
import re
import shlex
from dataclasses import dataclass, fields
from typing import Literal, get_args

from privann.sets.ids import canonical_id
from privann.support import checks
from privann.support.errors import BadTypeError, BadValueError, flag, quoted
from privann.support.limits import MAX_COLUMNS

Layout = Literal["pairs", "lines", "baskets", "matrix"]
DecimalMark = Literal[".", ","]

COLUMN_OPTIONS = ("user_column", "item_column", "value_column")
VALUE_OPTIONS = ("value_column", "min_value", "top", "decimal")
SPACES = " "  # as a separator: any run of spaces and tabs
WHOLE = "\0"  # as a separator: none, since no text holds this character

_WORDS = {"\t": "tab", SPACES: "space", WHOLE: "none", "\x01": "ctrl-a", "\x02": "ctrl-b"}
_SEPARATORS = {word: mark for mark, word in _WORDS.items()} | {"\\t": "\t", "spaces": SPACES}
_NOT_FOR_LAYOUT = {
    "pairs": (),
    "lines": (*VALUE_OPTIONS, "user"),
    "baskets": (*VALUE_OPTIONS, "user_column"),
    "matrix": ("value_column", "item_separator"),
}


def spelt(separator: str) -> str:
    """A separator as an option takes it."""
    return "newline" if separator == "\n" else _WORDS.get(separator, separator)


def as_flag(name: str, value: object) -> str:
    """A keyword and its value as a shell takes them."""
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    return f"{flag(name)} {shlex.quote(str(value))}"


def option(name: str, value: object = ...) -> str:
    """An option as a remedy names it, for Python and for the command line."""
    if value is ...:
        return f"{name}= ({flag(name)})"
    shown = f'"{value}"' if isinstance(value, str) else value
    return f"{name}={shown} ({as_flag(name, value)})"


@dataclass
class Options:
    """The keywords of ``read_sets``, checked. None leaves the choice to the reader."""

    layout: Layout | None = None
    user_column: str | int | None = None
    item_column: str | int | None = None
    value_column: str | int | None = None
    min_value: float | None = None
    top: int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False
    user: str | int | None = None
    item_separator: str | None = None

    def __post_init__(self) -> None:
        for name in ("encoding", "separator", "sheet", "item_separator"):
            self._require(name, str, "text")
        for name in ("header", "skip_bad_rows"):
            self._require(name, bool, "True or False")
        for name in COLUMN_OPTIONS:
            self._require(name, (str, numbers.Integral), "a name or a position")
            if isinstance(column := getattr(self, name), numbers.Integral):
                setattr(self, name, checks.integer(name, column, 0, MAX_COLUMNS - 1))
        if self.min_value is not None:
            self.min_value = checks.real("min_value", self.min_value)
        if self.top is not None:
            self.top = checks.integer("top", self.top, 1, 1 << 62)
        if self.skip_lines is not None:
            self.skip_lines = checks.integer("skip_lines", self.skip_lines, 0, 1 << 62)
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.separator is not None:
            self.separator = _checked_separator(self.separator)
        if self.encoding is not None:
            _check_encoding(self.encoding)
        if self.item_separator is not None:
            self.item_separator = _checked_item_separator(self.item_separator)
        if self.user is not None:
            self._require("user", (str, numbers.Integral), "text or an integer")
            self.user = canonical_id(self.user)
        self._refuse_contradictions()

    def _refuse_contradictions(self) -> None:
        if self.layout is not None:
            checks.choice("layout", self.layout, get_args(Layout))
            self.require_fit(self.layout)
        if self.user is not None:
            self.refuse(f"the file of one {option('user')}", "user_column")
        for name in ("value_column", "decimal"):
            needed = self.uses_values or (name == "decimal" and self.layout == "matrix")
            if name in self.given and not needed:
                raise BadValueError(
                    f"{option(name)} has no effect without {option('min_value')} or "
                    f"{option('top')}; add one of them or leave it out"
                )

    def _require(self, name: str, kind: type | tuple[type, ...], wanted: str) -> None:
        value = getattr(self, name)
        if value is not None and not isinstance(value, kind):
            raise BadTypeError(f"{name} must be {wanted}, not {type(value).__name__}")

    @property
    def given(self) -> list[str]:
        return [f.name for f in fields(self) if getattr(self, f.name) is not f.default]

    @property
    def names_columns(self) -> bool:
        return not set(self.given).isdisjoint(COLUMN_OPTIONS)

    @property
    def uses_values(self) -> bool:
        return self.min_value is not None or self.top is not None

    @property
    def splits_cells(self) -> bool:
        return self.item_separator not in (None, WHOLE)

    def require_fit(self, layout: Layout) -> None:
        self.refuse(f"the {layout} layout", *_NOT_FOR_LAYOUT[layout])

    def refuse(self, subject: str, *names: str) -> None:
        """Refuse any of these options, which mean nothing for ``subject``."""
        for name in self.given:
            if name in names:
                raise BadValueError(f"{option(name)} does not apply to {subject}; leave it out")

    def allow_only(self, subject: str, *names: str) -> None:
        self.refuse(subject, *(name for name in self.given if name not in names))


def _checked_separator(separator: str) -> str:
    if separator in _SEPARATORS or separator in _WORDS:
        return _SEPARATORS.get(separator, separator)
    if not 0 < len(separator) <= 8 or '"' in separator or not separator.isprintable():
        raise BadValueError(
            f'separator must be "tab", "space", "none" or 1 to 8 printable characters other than '
            f"the quotation mark, not {quoted(separator)}"
        )
    return separator.strip() or SPACES  # spaces round cells are dropped anyway


def _checked_item_separator(separator: str) -> str:
    if separator in ("newline", "\n", "\\n"):
        return "\n"
    try:
        bare = _checked_separator(separator)
    except BadValueError as error:
        raise BadValueError(f"item_{error}") from None
    # The spaces of " - " or " and " tell it from the same characters inside an item.
    return bare if bare in (*_WORDS, ",", ";", "|") else separator


def _check_encoding(encoding: str) -> None:
    try:
        "\n".encode(encoding)
        # Python's codecs include escape schemes that no file of text is written in.
        usable = not re.search("escape|idna|punycode", codecs.lookup(encoding).name)
    except (LookupError, ValueError):
        usable = False
    if not usable:
        raise BadValueError(
            f'{quoted(encoding)} is not a text encoding; give a name such as "utf-8" or "cp1252"'
        )
