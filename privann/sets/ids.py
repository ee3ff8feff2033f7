"""A column of user ids."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from privann.sets.keys import DECIMAL, canonical, key_of, mix64
from privann.support.errors import BadTypeError, BadValueError, quoted
from privann.support.limits import MAX_ID_BYTES

UserId = int | str | np.integer[Any]
Selection = slice | int | np.integer[Any] | Sequence[int] | NDArray[Any]  # of a batch's rows


def canonical_id(value: object) -> int | str:
    form = canonical(value, "id", MAX_ID_BYTES)
    if form == "":
        raise BadValueError("an id is empty; give every user an id")
    return form


def tie_order(keys: NDArray[np.int64]) -> NDArray[np.uint64]:
    """The hash of ids by which equal scores are ordered, smallest first."""
    return mix64(keys.view(np.uint64))


def is_int64_array(values: object) -> bool:
    """Whether ``values`` is a plain vector of integers that are their own keys."""
    if type(values) is not np.ndarray or values.ndim != 1 or values.dtype.kind not in "iu":
        return False
    return values.dtype.kind == "i" or int(values.max(initial=0)) < 1 << 63


@dataclass(frozen=True, eq=False)
class Ids:
    """Ids in canonical form. Integer ids, the common case at scale, cost 8 bytes each.

    ``texts`` holds the text of each id that is not a 64-bit integer, and None for each that is. It
    may be None as a whole if every id is one.
    """

    keys: NDArray[np.int64]
    texts: NDArray[np.object_] | None = None

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """The column of any collection of integers and text. Repeats are allowed here."""
        if isinstance(values, cls):
            return values
        if isinstance(values, str | bytes) or not np.iterable(values):
            raise BadTypeError(
                f"ids must be a collection, not a single {type(values).__name__}; "
                f"put one id in a list"
            )
        if is_int64_array(values):
            return cls(np.array(values, np.int64))
        forms = [v if type(v) is int and abs(v) < 1 << 63 else canonical_id(v) for v in values]
        keys = np.fromiter(map(key_of, forms), np.int64, len(forms))
        if not any(isinstance(form, str) for form in forms):
            return cls(keys)
        return cls(keys, np.array([f if isinstance(f, str) else None for f in forms], object))

    @classmethod
    def concatenate(cls, parts: Sequence["Ids"]) -> Self:
        keys = np.concatenate([np.empty(0, np.int64), *(part.keys for part in parts)])
        if all(part.texts is None for part in parts):
            return cls(keys)
        return cls(keys, np.concatenate([part.text_column() for part in parts]))

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "Ids":
        return Ids(self.keys[rows], None if self.texts is None else self.texts[rows])

    def text_column(self) -> NDArray[np.object_]:
        return np.full(len(self), None) if self.texts is None else self.texts

    def form(self, row: int) -> int | str:
        """The canonical form of one id."""
        text = None if self.texts is None else self.texts[row]
        return int(self.keys[row]) if text is None else text

    def all_integers(self) -> bool:
        """Whether every id is an integer, of 64 bits or more."""
        return self.texts is None or all(t is None or DECIMAL.fullmatch(t) for t in self.texts)

    def to_numpy(self, integers: bool | None = None) -> NDArray[Any]:
        """The ids as users get them: integers if all are (or if ``integers``), else text."""
        if integers is None:
            integers = self.all_integers()
        if integers and (self.texts is None or not any(self.texts)):
            values = self.keys.view()
        else:
            convert = int if integers else str
            pairs = zip(self.keys.tolist(), self.text_column(), strict=True)
            values = np.array([convert(text or key) for key, text in pairs], object)
        values.flags.writeable = False
        return values

    def first_repeat(self) -> int | None:
        """The row of an id that an earlier row has too, if there is one.

        Two different ids with one key are refused: no tie rule could order them.
        """
        if (self.keys[1:] > self.keys[:-1]).all():
            return None
        ordered = np.sort(self.keys)
        repeats = ordered[1:][ordered[1:] == ordered[:-1]]
        if not len(repeats):
            return None
        first, second = np.flatnonzero(self.keys == repeats[0])[:2].tolist()
        if self.form(first) != self.form(second):
            raise colliding(self.form(first), self.form(second))
        return second

    def require_distinct(self, remedy: str = "give each user one id of their own") -> Self:
        if (row := self.first_repeat()) is not None:
            raise BadValueError(f"the id {quoted(self.form(row))} is repeated; {remedy}")
        return self


def colliding(first: int | str, second: int | str) -> BadValueError:
    return BadValueError(
        f"the ids {quoted(first)} and {quoted(second)} have the same 64-bit hash; rename one"
    )
