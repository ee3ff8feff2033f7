"""The entry points."""

from typing import Any

from privann.readers.formats import read_file
from privann.readers.options import Notes, Options
from privann.sets.batch import Sets
from privann.support.errors import BadValueError, warn
from privann.support.files import PathLike


def read_sets(
    path: PathLike,
    layout: str | None = None,
    user_column: str | int | None = None,
    item_column: str | int | None = None,
    value_column: str | int | None = None,
    min_value: float | None = None,
    top: int | None = None,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    header: bool | None = None,
    skip_lines: int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
) -> Sets:
    """Read users' sets from a file, with the users in order of first appearance.

    The file is delimited text or JSON Lines (gzipped or not), Parquet, xlsx, a SciPy ``.npz`` or
    the sparse HDF5 of ann-benchmarks. What is left at None is worked out from its content, and
    where that would be unsafe, the refusal names the option to give.

    Args:
        layout: "pairs" (user, item, optional value), "lines" (an id, then its items) or "baskets"
            (items only; the row number from 0 is the id).
        user_column, item_column, value_column: a name in the header, or a position from 0.
        min_value: keep only the pairs whose value is at least this.
        top: keep each user's ``top`` distinct items of highest value; ties go by file order.
        encoding: the encoding of text, as Python names it.
        separator: what divides cells; " " stands for any run of spaces and tabs.
        header: whether the first row names the columns.
        skip_lines: the number of lines above the table.
        decimal: the decimal mark of the values, "." or ",".
        sheet: the name of the worksheet.
        skip_bad_rows: leave out rows that cannot be read, and warn with their count.
    """
    sets, description = read_described(
        path,
        layout=layout,
        user_column=user_column,
        item_column=item_column,
        value_column=value_column,
        min_value=min_value,
        top=top,
        encoding=encoding,
        separator=separator,
        header=header,
        skip_lines=skip_lines,
        decimal=decimal,
        sheet=sheet,
        skip_bad_rows=skip_bad_rows,
    )
    if "rows skipped" in description:
        warn(f"{path}: rows skipped: {description['rows skipped']}", UserWarning)
    return sets


def read_described(path: PathLike, **keywords: Any) -> tuple[Sets, dict[str, str]]:
    """As ``read_sets``, and how the file was read, in words that never hold an item.

    The entries "guessed" and "rows skipped" are there only if something was.
    """
    options, notes = Options(**keywords), Notes()
    sets = read_file(path, options, notes)
    if not len(sets):  # what a failed export leaves
        skipped = notes.facts.get("rows skipped")
        cause = f"all rows were skipped: {skipped}" if skipped else "it holds no users"
        raise BadValueError(f"{path}: {cause}; check that it is the right file, and complete")
    return sets, notes.description()
