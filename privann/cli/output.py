"""Standard output: results as a table, CSV or JSON. Whatever an id holds, it stays text."""

import csv
import io
import json
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from itertools import chain, islice
from typing import Annotated, Any

import typer

from privann.support.errors import printable
from privann.support.strict_json import valid_in_json

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")
_MEASURED_ROWS = 10_000  # later rows of a table are streamed at the widths of these


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


FormatOption = Annotated[Format, typer.Option("--format", help="How to print the results.")]


def write_rows(columns: Sequence[str], rows: Iterable[Sequence[Any]], form: Format) -> None:
    """Print rows of text, numbers and None. CSV and JSON keep every digit."""
    {Format.table: _table, Format.csv: _csv, Format.json: _json}[form](columns, iter(rows))


def write_facts(facts: Mapping[str, Any]) -> None:
    """Print labelled values, one a line."""
    width = max(map(len, facts))
    for label, value in facts.items():
        print(f"{label:<{width}}  {_cell(value)}")


def write_prose(text: str) -> None:
    print(textwrap.fill(text, 96))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3f}"
    return "" if value is None else printable(str(value))


def _table(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    from rich.cells import cell_len

    measured = list(islice(rows, _MEASURED_ROWS))
    by_column = list(zip(columns, *measured, strict=True))
    widths = [max(cell_len(_cell(value)) for value in column) for column in by_column]
    textual = [any(isinstance(value, str) for value in column[1:]) for column in by_column]
    for row in chain([columns, ["-" * width for width in widths]], measured, rows):
        cells = []
        for text, width, left in zip(map(_cell, row), widths, textual, strict=True):
            padding = " " * (width - cell_len(text))
            cells.append(text + padding if left else padding + text)
        print("  ".join(cells).rstrip())


def _csv(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")

    def guarded(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        # A spreadsheet would run such text as a formula; the apostrophe marks it as text.
        mark = "'" if value.lstrip(" ").startswith(_FORMULA_STARTS) else ""
        return mark + printable(value)

    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows(map(guarded, row) for row in rows)


def _json(columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    separator = "["
    for row in rows:
        fields = dict(zip(columns, map(valid_in_json, row), strict=True))
        sys.stdout.write(f"{separator}\n  {json.dumps(fields)}")
        separator = ","
    print("[]" if separator == "[" else "\n]")
