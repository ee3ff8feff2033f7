"""Reports: JSON Lines, one sketch a line, as devices send them. docs/formats.md specifies them.

Lines come from strangers, and may hold raw items by mistake. No message quotes more than an id.
"""

import base64
import io
import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.scheme import Scheme, mechanism_of
from privann.schemes.sketches import Sketches
from privann.sets.ids import Ids, canonical_id
from privann.support.errors import BadValueError, PrivannError, quoted, warn
from privann.support.files import PathLike, marked_encoding, reading, replacing
from privann.support.limits import MAX_REPORT_BYTES
from privann.support.progress import progress
from privann.support.strict_json import parse_json

FORMAT_VERSION = 1

_BATCH_BYTES = 1 << 20
_INDEXED = "an earlier file or the index has it; `privann add --replace` takes the newer sketch"
_FINGERPRINT = re.compile(r"[0-9a-f]{32}")

Taken = Callable[[Ids], NDArray[np.bool_]]


class _Report(NamedTuple):
    line: int
    id: int | str
    sketch: bytes
    private: bool


def write_reports(path: PathLike, sketches: Sketches) -> None:
    mark = {} if sketches.private else {"private": False}
    with replacing(path) as file, progress("Saving", len(sketches)) as advance:
        ids, fingerprint = sketches.ids, sketches.scheme.fingerprint
        for rows in mechanism_of(sketches.scheme).codec.blocks(len(sketches)):
            for user, packed in zip(ids[rows].tolist(), sketches.packed[rows], strict=True):
                sketch = base64.b64encode(packed.tobytes()).decode()
                if isinstance(user, int) and abs(user) > 1 << 53:
                    user = str(user)  # the same id, and no JSON parser rounds it
                report = {"id": user, "scheme": fingerprint, "sketch": sketch, **mark}
                file.write(json.dumps(report).encode() + b"\n")
            advance(rows.stop - rows.start)


def read_reports(
    path: PathLike, scheme: Scheme, skip_bad: bool, taken: Taken | None = None
) -> Sketches:
    """Read a file of reports. ``taken`` tells which ids earlier files have used."""
    parts = [Sketches(scheme, Ids.of([]), np.empty((0, scheme.sketch_bytes), np.uint8))]
    first_lines: dict[int, int] = {}
    skipped: list[str] = []
    with reading(path) as file, progress("Reading reports", None) as advance:
        lines = _lines(file, path)
        while batch := list(islice(lines, min(4096, _BATCH_BYTES // scheme.sketch_bytes))):
            sketches, faults = _read_batch(batch, scheme, first_lines, taken)
            parts.append(sketches)
            skipped += [f"{path}, line {line}: {fault}" for line, fault in sorted(faults.items())]
            if skipped and not skip_bad:
                raise BadValueError(
                    f"{skipped[0]}. Correct the line, or pass skip_bad_reports=True "
                    f"(--skip-bad-reports) to leave out such lines"
                )
            advance(len(batch))
    if skipped:
        count = f"{len(skipped):,} bad report{'s' * (len(skipped) > 1)}"
        warn("\n".join([f"skipped {count}:", *skipped]), UserWarning)
    return Sketches.concatenate(parts)


def _lines(file: BinaryIO, path: PathLike) -> Iterator[tuple[int, str | None]]:
    """Each line that is not blank, with its number; None for one that is over the limit."""
    encoding = marked_encoding(file.peek(4)) or "utf-8"  # type: ignore[attr-defined]
    number = 0
    with io.TextIOWrapper(file, encoding, errors="surrogateescape") as text:
        try:
            while line := text.readline(MAX_REPORT_BYTES + 1):
                number += 1
                if len(line) > MAX_REPORT_BYTES:
                    yield number, None
                    while line and not line.endswith("\n"):
                        line = text.readline(MAX_REPORT_BYTES)
                elif line := line.strip(" \t\n\ufeff"):  # joined files keep their marks
                    yield number, line
        except UnicodeError:
            raise BadValueError(f"{path} is not valid {encoding}; save it as UTF-8") from None


def _read_batch(
    lines: list[tuple[int, str | None]],
    scheme: Scheme,
    first_lines: dict[int, int],
    taken: Taken | None,
) -> tuple[Sketches, dict[int, str]]:
    """The good reports among ``lines``, and what is wrong with each other line."""
    reports, faults = [], {}
    for number, line in lines:
        try:
            reports.append(_parse(number, line, scheme))
        except PrivannError as error:
            faults[number] = str(error)
    ids = Ids.of([report.id for report in reports])
    joined = bytearray().join(report.sketch for report in reports)
    packed = np.frombuffer(joined, np.uint8).reshape(len(reports), scheme.sketch_bytes)
    mechanism = mechanism_of(scheme)
    for fault, found in (mechanism.codec.faults(packed) | mechanism.implausible(packed)).items():
        for row in np.flatnonzero(found):
            faults.setdefault(reports[row].line, f"the sketch {fault}")
    earlier = taken(ids) if taken else np.zeros(len(ids), bool)
    for report, key, used in zip(reports, ids.keys.tolist(), earlier.tolist(), strict=True):
        if report.line in faults:
            continue
        if used or first_lines.setdefault(key, report.line) != report.line:
            where = _INDEXED if used else f"first on line {first_lines[key]}"
            faults[report.line] = f"the id {quoted(report.id)} is repeated ({where})"
    good = np.array([report.line not in faults for report in reports], bool)
    insecure = scheme.private and any(not r.private and r.line not in faults for r in reports)
    return Sketches(scheme, ids[good], packed[good], insecure), faults


def _parse(number: int, line: str | None, scheme: Scheme) -> _Report:
    if line is None:
        raise BadValueError(f"the line is longer than the limit of {MAX_REPORT_BYTES:,} bytes")
    fields = parse_json(line)
    if not isinstance(fields, dict) or not fields.keys() >= {"id", "scheme", "sketch"}:
        raise BadValueError('not a report, which is an object with "id", "scheme" and "sketch"')
    if fields.get("version", FORMAT_VERSION) != FORMAT_VERSION:
        raise BadValueError(f"the report's version is not {FORMAT_VERSION}; upgrade privann")
    if fields["scheme"] != scheme.fingerprint:
        stated = fields["scheme"]
        named = (
            stated if isinstance(stated, str) and _FINGERPRINT.fullmatch(stated) else "malformed"
        )
        raise BadValueError(
            f"the report comes from another scheme (its fingerprint is {named}, "
            f"not {scheme.fingerprint})"
        )
    try:
        sketch = base64.b64decode(fields["sketch"], validate=True)
    except (ValueError, TypeError):
        raise BadValueError("the sketch is not valid base64") from None
    if len(sketch) != scheme.sketch_bytes:
        raise BadValueError(
            f"the sketch has the wrong length: {len(sketch):,} bytes, not {scheme.sketch_bytes:,}"
        )
    private = fields.get("private", True)
    if not isinstance(private, bool):
        raise BadValueError('"private" must be true or false')
    return _Report(number, canonical_id(fields["id"]), sketch, private)
