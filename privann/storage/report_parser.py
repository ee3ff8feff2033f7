"""From the text of reports to checked sketches. docs/formats.md specifies a report.

Reports come from strangers, and may hold raw items by mistake. No message quotes more than an id.
"""

import base64
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.codecs import Packed
from privann.schemes.scheme import Scheme, mechanism_of
from privann.sets.ids import Ids, canonical_id
from privann.support.errors import BadValueError, PrivannError, quoted
from privann.support.limits import MAX_REPORT_BYTES
from privann.support.strict_json import parse_json

FORMAT_VERSION = 1

_INDEXED = "an earlier file or the index has it; `privann add --replace` takes the newer sketch"
_FINGERPRINT = re.compile(r"[0-9a-f]{32}")

Taken = Callable[[Ids], NDArray[np.bool_]]


class Parsed(NamedTuple):
    """The good reports in their order, and what is wrong with each other one, by its line."""

    ids: Ids
    packed: Packed
    private: NDArray[np.bool_]  # false if the report says so, or the scheme adds no noise
    faults: dict[int, str]


class _Report(NamedTuple):
    line: int
    id: int | str
    sketch: bytes
    private: bool


def parse_reports(lines: Sequence[tuple[int, str]], scheme: Scheme) -> Parsed:
    """Check reports, each given as the number of its first line and its text.

    A report is bad if it is malformed, looks made up, or repeats the id of an earlier good one.
    """
    return parse_batch(lines, scheme, {}, None)


def parse_batch(
    lines: Sequence[tuple[int, str | None]],
    scheme: Scheme,
    first_lines: dict[int, int],
    taken: Taken | None,
) -> Parsed:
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
    private = np.array([scheme.private and report.private for report in reports], bool)
    return Parsed(ids[good], packed[good], private[good], faults)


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
