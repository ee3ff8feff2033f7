"""Printing neighbours, as they come."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from privann.cli.console import notice
from privann.cli.output import Format, write_rows
from privann.support.threads import spans

if TYPE_CHECKING:
    from privann import Neighbors

EValues = Annotated[bool, Option("--e-values", help="Add the column e_value to CSV and JSON.")]
MaxEValue = Annotated[
    float | None, Option(help="Leave out results with a higher e-value; 1 drops what is noise.")
]

_COLUMNS = ("query", "rank", "id", "score", "stderr")
_NOISE = "noise"
_BLOCK_ROWS = 1 << 16


def write_neighbors(batches: Iterable["Neighbors"], form: Format, e_values: bool) -> None:
    """The table always has e-values, and marks the results that noise alone explains."""
    waiting = iter(batches)
    first = list(islice(waiting, 1))  # a refusal comes before any output
    rows = _rows(chain(first, waiting), e_values or form is Format.table)
    if form is not Format.table:
        write_rows([*_COLUMNS, "e_value"] if e_values else _COLUMNS, rows, form)
        return
    marked = 0

    def shown(row: tuple[Any, ...]) -> tuple[Any, ...]:
        nonlocal marked
        *others, e_value = row
        marked += e_value > 1
        return *others, _short(e_value), _NOISE if e_value > 1 else ""

    write_rows([*_COLUMNS, "e-value", "note"], map(shown, rows), form)
    if marked:
        notice(
            f"{_NOISE}: the e-value is above 1, so among this many users, one who shares no item "
            f"with the query is expected to look as similar. --max-e-value 1 leaves these out."
        )


def _short(e_value: float) -> str:
    return f"{e_value:,.0f}" if e_value >= 10 else f"{e_value:.2g}"


def _rows(batches: Iterable["Neighbors"], e_values: bool) -> Iterator[tuple[Any, ...]]:
    for found in batches:
        columns = found.columns(e_values)
        for some in spans(len(columns["id"]), _BLOCK_ROWS):
            yield from zip(*(column[some].tolist() for column in columns.values()), strict=True)
