"""What the caller asks of a reader, and what the reader tells the caller."""

import codecs
import numbers
import re
from dataclasses import dataclass, field, fields

from privann.support import checks
from privann.support.errors import BadTypeError, BadValueError, quoted
from privann.support.limits import EXPANSION_FLOOR_BYTES, MAX_COLUMNS, MAX_EXPANSION

LAYOUTS = ("pairs", "lines", "baskets")
COLUMN_OPTIONS = ("user_column", "item_column", "value_column")
PAIR_OPTIONS = (*COLUMN_OPTIONS, "min_value", "top", "decimal")
SPACES = " "  # as a separator: any run of spaces and tabs

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "spaces": SPACES}


def option(name: str, value: object = ...) -> str:
    """An option as a remedy names it, for Python and for the command line."""
    flag = name.replace("_", "-")
    if value is ...:
        return f"{name}= (--{flag})"
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    shown = f'"{value}"' if isinstance(value, str) else value
    return f"{name}={shown} (--{flag} {value})"


def unpacked_limit(packed_bytes: int) -> int:
    """The most bytes that a compressed file of this size may hold."""
    return max(EXPANSION_FLOOR_BYTES, MAX_EXPANSION * packed_bytes)


def check_expansion(unpacked_bytes: int, packed_bytes: int, remedy: str) -> None:
    if unpacked_bytes > unpacked_limit(packed_bytes):
        raise BadValueError(
            f"it unpacks to more than the limit of {MAX_EXPANSION} times its size; {remedy}"
        )


@dataclass
class Options:
    """The keywords of ``read_sets``, checked. None leaves the choice to the reader."""

    layout: str | None = None
    user_column: str | int | None = None
    item_column: str | int | None = None
    value_column: str | int | None = None
    min_value: float | None = None
    top: int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    decimal: str | None = None
    sheet: str | None = None
    skip_bad_rows: bool = False

    def __post_init__(self) -> None:
        for name in ("encoding", "separator", "sheet"):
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
        if self.layout is not None and checks.choice("layout", self.layout, LAYOUTS) != "pairs":
            self.refuse(f"the {self.layout} layout", *PAIR_OPTIONS)
        for name in ("value_column", "decimal"):
            if name in self.given and not self.uses_values:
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

    def refuse(self, subject: str, *names: str) -> None:
        """Refuse any of these options, which mean nothing for ``subject``."""
        for name in self.given:
            if name in names:
                raise BadValueError(f"{option(name)} does not apply to {subject}; leave it out")

    def allow_only(self, subject: str, *names: str) -> None:
        self.refuse(subject, *(name for name in self.given if name not in names))


def _checked_separator(separator: str) -> str:
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if separator == "\t":
        return separator
    if not 0 < len(separator) <= 8 or '"' in separator or not separator.isprintable():
        raise BadValueError(
            f'separator must be "tab", "space" or 1 to 8 printable characters other than the '
            f"quotation mark, not {quoted(separator)}"
        )
    return separator.strip() or SPACES  # spaces round cells are dropped anyway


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


@dataclass
class Notes:
    """How a file was read. Nothing here may hold an item."""

    facts: dict[str, str] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)
    unit: str = "line"  # what places in the file are called

    def guess(self, text: str) -> None:
        if text not in self.guesses:
            self.guesses.append(text)

    def description(self) -> dict[str, str]:
        return self.facts | ({"guessed": "; ".join(self.guesses)} if self.guesses else {})
