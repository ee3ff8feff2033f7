"""Handing each part of a source to the reader of its format."""

from collections.abc import Callable

from privann.readers.description import Description, Format
from privann.readers.formats.ann_benchmarks import read_ann_benchmarks
from privann.readers.formats.collect import Collector, Reading
from privann.readers.formats.npz import read_npz
from privann.readers.formats.parquet import read_parquet
from privann.readers.formats.records import read_records
from privann.readers.formats.table import read_table
from privann.readers.sources.packing import damage_refused
from privann.readers.sources.part import Part
from privann.readers.sources.source import Source
from privann.support.errors import BadValueError

_READERS: dict[Format, Callable[[Part, Collector], None]] = {
    Format.TEXT: read_table,
    Format.XLSX: read_table,
    Format.JSON_LINES: read_records,
    Format.JSON_DOCUMENT: read_records,
    Format.PARQUET: read_parquet,
}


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
