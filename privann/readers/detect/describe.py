"""The steps of detection, in their order."""

import re
from dataclasses import replace

from privann.readers.description import Decoding, Description, Format
from privann.readers.detect.decimals import with_decimal
from privann.readers.detect.encodings import with_encoding
from privann.readers.detect.kinds import refuse_other_binaries, text_format
from privann.readers.detect.separators import with_separator
from privann.readers.detect.tables import with_sheet, with_table
from privann.readers.detect.typed import with_json, with_parquet
from privann.readers.detect.words import meaning
from privann.readers.options import WHOLE, Options, spelt
from privann.readers.sources.source import Source
from privann.support.errors import BadValueError, plural, quoted

_OF_CELLS = ("separator", "header", "skip_lines", "sheet")


def detect(source: Source, options: Options, whole: bool = False) -> Description:
    """How to read a source, judged by the first megabytes of its largest part.

    With ``whole``, the encoding and the decimal mark are judged by all of it.
    """
    part = source.sample
    description = Description(
        part.binary_format or Format.TEXT,
        skip_lines=options.skip_lines or 0,
        user=options.user,
        item_separator=options.item_separator or WHOLE,
        min_value=options.min_value,
        top=options.top,
        skip_bad_rows=options.skip_bad_rows,
    )
    if part.binary_format is None:
        refuse_other_binaries(part.content.sample or b"")
        description = with_encoding(description, source, options.encoding, whole)
        head = part.text(description.decoding or Decoding()).sample or b""
        description = replace(description, format=text_format(head, options))
    with source.within(part):
        description = _with_content(description, source, options)
    if source.is_folder:
        _check_parts(description, source)
    if options.splits_cells:
        shown = quoted(spelt(description.item_separator))
        description = description.stating("item separator", shown)
    description = with_decimal(description, source, options, whole)
    return _with_format_first(description, source)


def _with_content(description: Description, source: Source, options: Options) -> Description:
    part = source.sample
    match description.format:
        case Format.HDF5:
            options.allow_only("an ann-benchmarks file")
            return description
        case Format.NPZ:
            options.allow_only("a sparse matrix", "min_value", "top")
            return description
        case Format.PARQUET:
            options.refuse("a Parquet file", "encoding", *_OF_CELLS)
            return with_parquet(description, part.parquet, options)
        case Format.JSON_LINES | Format.JSON_DOCUMENT:
            options.refuse(description.format, *_OF_CELLS)
            return with_json(description, part.entries(description).sample, options)
        case Format.XLSX:
            options.refuse("an xlsx file", "encoding", "separator")
            description = with_sheet(description, part.workbook, options.sheet)
        case Format.TEXT:
            options.refuse("delimited text", "sheet")
            lines = part.lines(description.decoding or Decoding(), description.skip_lines)
            description = with_separator(description, lines.sample or b"", options)
    return with_table(description, part.rows(description).sample, options)


def _check_parts(description: Description, source: Source) -> None:
    """Without names in them, only their own names show that files are parts of one table."""
    stems = {re.sub(r"[0-9a-f-]*[0-9][0-9a-f-]*", "", p.name.split(".")[0]) for p in source.paths}
    are_alike = len({stem[:-2] for stem in stems}) == 1 and len(set(map(len, stems))) == 1
    is_unnamed = description.is_table_of_cells and not description.header
    is_single = description.format in (Format.HDF5, Format.NPZ)
    if len(source.paths) > 1 and (is_single or (is_unnamed and not are_alike)):
        raise BadValueError(
            "nothing shows that its files are parts of one table; give one file, or give the "
            "parts one header, or names such as part-0 and part-1"
        )
    for path in source.paths:
        for folder in path.relative_to(source.root).parts[:-1]:
            key, is_partition, _ = folder.partition("=")
            if (
                is_partition
                and meaning(key) in ("user", "id", "item")
                and key not in description.names
            ):
                raise BadValueError(
                    f"the column {quoted(key)} is only in the names of folders; save the table "
                    f"without partitioning by it"
                )


def _with_format_first(description: Description, source: Source) -> Description:
    words = [str(description.format)]
    if source.sample.compression and description.format not in (Format.XLSX, Format.NPZ):
        words.append(source.sample.compression)
    if source.is_folder:
        words.append(f"in {plural(len(source.paths), 'part')}")
    head = replace(description, findings=()).stating("format", ", ".join(words), "by its content")
    return replace(description, findings=head.findings + description.findings)
