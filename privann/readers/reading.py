"""The entry points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from privann.readers.description import Description, Format, SampleMisledError
from privann.readers.detect.describe import detect
from privann.readers.detect.tables import NO_USERS
from privann.readers.formats.ann_benchmarks import read_ann_benchmarks
from privann.readers.formats.collect import Collector, Reading
from privann.readers.formats.npz import read_npz
from privann.readers.formats.parquet import read_parquet
from privann.readers.formats.records import read_records
from privann.readers.formats.table import read_table
from privann.readers.options import DecimalMark, Layout, Options
from privann.readers.sources.packing import damage_refused
from privann.readers.sources.part import Part
from privann.readers.sources.source import Source, opened
from privann.sets.batch import Sets
from privann.support.errors import BadTypeError, BadValueError, warn
from privann.support.files import PathLike, as_path

_READERS: dict[Format, Callable[[Part, Collector], None]] = {
    Format.TEXT: read_table,
    Format.XLSX: read_table,
    Format.JSON_LINES: read_records,
    Format.JSON_DOCUMENT: read_records,
    Format.PARQUET: read_parquet,
}


def read_sets(
    path: PathLike,
    layout: Layout | None = None,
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
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    skip_bad_rows: bool = False,
    user: str | int | None = None,
    item_separator: str | None = None,
) -> Sets:
    r"""Read users' sets from a file, with the users in order of first appearance.

    The file is delimited text, JSON, JSON Lines or Parquet, each of which may be compressed or be
    a folder of parts; or xlsx, a SciPy ``.npz`` or the sparse HDF5 of ann-benchmarks. What is left
    at None is worked out from its content, and where that would be unsafe, the refusal names the
    option to give.

    Args:
        path: the file or the folder.
        layout: "pairs" (user, item, optional value), "lines" (an id, then its items), "baskets"
            (items only; the row number from 0 is the id) or "matrix" (an id, then a column for
            each item).
        user_column: the ids, by a name in the header or a position from 0.
        item_column: the items, likewise; where they fill several columns, the first of those.
        value_column: the values, likewise.
        min_value: keep only the pairs whose value is at least this.
        top: keep each user's ``top`` distinct items of highest value; ties go by file order. One
            changed pair can then swap an item, so see ``scheme.guarantee_for(2)``.
        encoding: the encoding of text, as Python names it.
        separator: what divides cells; "space" is any run of spaces and tabs.
        header: whether the first row names the columns.
        skip_lines: the number of lines above the table.
        decimal: the decimal mark of the values.
        sheet: the name of the worksheet.
        skip_bad_rows: leave out rows that cannot be read, and warn with their count.
        user: the id of the one person whose items the whole file holds.
        item_separator: what divides the items within a cell; "none" says that cells are whole.

    Returns:
        The sets. If their id column is a guess, sketching them gives a ``PrivacyWarning``.

    Raises:
        ValueError: the file or an option cannot be used, or the file can be read in several ways.
        TypeError: an option is of the wrong kind.
        OSError: the file cannot be opened. All three are also ``PrivannError``.

    Example:
        >>> import pathlib, privann
        >>> text = "user,item,plays\nann,Air,9\nann,Blur,1\nbo,Air,4"
        >>> _ = pathlib.Path("plays.csv").write_text(text)
        >>> sets = privann.read_sets("plays.csv", min_value=2)
        >>> sets.ids.tolist(), sets.sizes.tolist()
        (['ann', 'bo'], [1, 1])
    """
    options = Options(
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
        user=user,
        item_separator=item_separator,
    )
    reading = read_described(path, options)
    if reading.skipped:
        warn(f"{path}: rows skipped: {reading.skipped}", UserWarning)
    return reading.sets


def read_described(path: PathLike, options: Options) -> Reading:
    """As ``read_sets``, with how the file was read."""
    with opened(path) as source, _named(path):
        try:
            reading = read(source, detect(source, options))
        except SampleMisledError:
            reading = read(source, detect(source, options, whole=True))
        if not len(reading.sets):  # what a failed export leaves
            skipped = f"all rows were skipped: {reading.skipped}; so " if reading.skipped else ""
            raise BadValueError(skipped + NO_USERS)
    sets = replace(reading.sets, id_warning=reading.description.id_warning)
    return replace(reading, sets=sets)


@contextmanager
def _named(path: PathLike) -> Iterator[None]:
    """Put the path in front of refusals that do not begin with it."""
    try:
        yield
    except (BadValueError, BadTypeError) as error:
        is_named = str(error).startswith(str(as_path(path)) + ":")
        raise BadValueError(str(error) if is_named else f"{path}: {error}") from None


def read(source: Source, description: Description) -> Reading:
    if description.format is Format.HDF5:
        train, test = read_ann_benchmarks(source.sample.path)
        return Reading(train, description, (f"the {len(test):,} sets of test are left out",))
    if description.format is Format.NPZ:
        with damage_refused("zip archive"):
            sets = read_npz(source.sample.archive, source.sample.size, description)
        return Reading(sets, description)
    collector = Collector(description)

    def read_part(part: Part) -> None:
        if part.binary_format is not source.sample.binary_format:
            raise BadValueError(
                f"it is not {description.format} like the other parts; move it out of the folder"
            )
        collector.begin(source.name_of(part))
        _READERS[description.format](part, collector)

    source.visit(read_part)
    return collector.finish()
