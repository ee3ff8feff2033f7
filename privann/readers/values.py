"""The value column: numbers as people write them, with a decimal point or a decimal comma."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from privann.readers.options import Notes, option
from privann.sets.tokens import matching
from privann.support.errors import BadValueError, quoted

_OTHER = {".": ",", ",": "."}
_EITHER = r"^[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1.234 is about one, or above a thousand
_GROUPING = " '’\xa0\u202f"
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}{_GROUPING}][0-9]{{3}})+)"
        rf"(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}


def _number(text: str, mark: str) -> float:
    """The number, if ``mark`` is the decimal mark; NaN if the text is then none."""
    text = text.replace("−", "-")
    if len(text) < 400 and _NUMBER[mark].fullmatch(text):
        with suppress(ValueError):
            return float(re.sub(f"[{_OTHER[mark]}{_GROUPING}]", "", text).replace(mark, "."))
    return np.nan


def _readings(cells: pa.Array) -> dict[str, NDArray[np.float64]]:
    """Each cell's number under either decimal mark."""
    with suppress(pa.ArrowInvalid):
        point = cells.cast(pa.float64()).to_numpy()
        comma = point.copy()
        if (marked := matching(cells, r"\.")).any():
            comma[marked] = np.nan
            either = matching(cells, _EITHER)
            comma[either] = np.round(point[either] * 1000)
        return {".": point, ",": comma}
    texts = cells.to_pylist()
    return {mark: np.array([_number(text, mark) for text in texts]) for mark in _OTHER}


class ValueReader:
    """Reads a column block by block. What 1.234 means is settled at the end, by the other cells."""

    def __init__(self, decimal: str | None, notes: Notes, point_is_usual: bool) -> None:
        self._decimal, self._notes, self._point_is_usual = decimal, notes, point_is_usual
        self._marks: set[str] = set()  # those that some cell can only be read with
        self._doubt: tuple[int, str] | None = None
        self._all_in_doubt = True

    def read(self, cells: pa.Array, lines: NDArray[np.int64]) -> NDArray[np.float64]:
        """Two rows of numbers, for a decimal point and a decimal comma; NaN for a bad cell."""
        coded = cells.dictionary_encode()
        texts = coded.dictionary.cast(pa.large_string())
        if coded.null_count:
            texts = pa.concat_arrays([texts, pa.array([""], texts.type)])
        index = coded.indices.cast(pa.int64()).fill_null(len(texts) - 1).to_numpy()
        readings = _readings(texts)
        if self._decimal:
            readings = dict.fromkeys(_OTHER, readings[self._decimal])
        both = np.array([readings["."], readings[","]])
        valid = np.isfinite(both)
        self._marks |= {mark for i, mark in enumerate(".,") if (valid[i] & ~valid[1 - i]).any()}
        both = np.where(valid, both, both[::-1])
        doubtful = valid.all(axis=0) & (both[0] != both[1])
        self._all_in_doubt &= bool(doubtful.all())
        if not doubtful[index].any():
            return both[:1, index]  # one row stands for two that are equal
        if self._doubt is None:
            first = int(doubtful[index].argmax())
            self._doubt = int(lines[first]), cells[first].as_py()
        return both[:, index]

    def settle(self) -> int:
        """Which row of the results of ``read`` is right: 0, or -1 for the last."""
        line, text = self._doubt or (0, "")
        usual_point = "." in text and self._point_is_usual
        if self._marks == {","} and not usual_point:
            self._notes.guess("decimal commas")
            return -1
        if not text or self._marks == {"."}:
            return 0
        if not self._marks and (usual_point or ("." in text and self._all_in_doubt)):
            self._notes.guess("decimal points")
            return 0
        raise BadValueError(
            f"{self._notes.unit} {line}: the mark in the value {quoted(text)} may set off decimals "
            f"or thousands; name the decimal mark with {option('decimal', '.')} or "
            f"{option('decimal', ',')}"
        )
