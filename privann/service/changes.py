"""What a change does to the stored reports, on any store.

Each function runs inside a transaction, and refuses before it has written anything.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.mechanism import Mechanism
from privann.service.errors import ConflictError
from privann.service.stores import ReportStore
from privann.sets.ids import Ids
from privann.storage.contents import Reports
from privann.support.errors import BadValueError, UnknownIdError, plural, quoted


class Stored(NamedTuple):
    """How many reports were new, took another's place or made it grow, or changed nothing."""

    added: int
    replaced: int
    unchanged: int
    private: bool  # False if one of them is stored as not private


@dataclass(frozen=True)
class Put:
    """How to store reports. Without ``replace`` or ``merge``, a second sketch is a conflict."""

    replace: bool = False
    merge: bool = False
    if_stored: bool = False  # add nobody, so that a device cannot bring back an erased user
    checked_by: Mechanism | None = None  # plausible sketches can merge into one that is not


def put(store: ReportStore, reports: Reports, how: Put) -> Stored:
    """Store reports with distinct ids."""
    held = store.find(reports.ids.keys)
    if how.if_stored and len(held) < len(reports):
        raise UnknownIdError("no report is stored under this id")
    if not len(held):
        store.write(held, reports)
        return Stored(len(reports), 0, 0, bool(reports.private.all()))

    known = positions_of(held.ids, reports.ids)
    if not (same := same_ids(reports.ids[known], held.ids)).all():
        user = quoted(reports.ids.form(known[same.argmin()]))  # the other id is not the caller's
        raise ConflictError(f"the id {user} has the same 64-bit hash as another user's; rename it")
    new = Reports(reports.ids, reports.packed.copy(), reports.private.copy())
    if how.merge:
        new.packed[known] |= held.packed
    differs = (new.packed[known] != held.packed).any(axis=1)
    if differs.any() and not (how.merge or how.replace):
        raise _conflict(held.ids[differs])
    if how.merge and how.checked_by:
        _require_plausible(new[known[differs]], how.checked_by)
    # A sketch that stays, whole or as a part, can lose its mark of privacy but never regain it.
    new.private[known] &= held.private | (differs & how.replace)

    outdated = differs | (new.private[known] != held.private)
    wanted = np.ones(len(new), bool)
    wanted[known] = outdated
    if wanted.any():
        store.write(held[outdated], new[wanted])
    changed = int(differs.sum())
    return Stored(len(new) - len(held), changed, len(held) - changed, bool(new.private.all()))


def erase(store: ReportStore, ids: Ids) -> int:
    """Remove those of the ids that are stored, and return their number."""
    held = store.find(ids.keys)
    leaving = held[among(held.ids, ids)]
    if len(leaving):
        store.write(leaving, leaving[:0])
    return len(leaving)


def rename_outdated(store: ReportStore, ids: Ids) -> None:
    """Store reports under the normal form that their ids have today.

    An id with a character that an older Python did not know may have another form now, under which
    no request would find it. If that form has a report too, it is the same user's newer one.
    """
    held = store.find(ids.keys)
    renamed = Reports(Ids.of(held.ids.texts if len(held) else []), held.packed, held.private)  # type: ignore[arg-type]
    renamed = renamed[np.unique(renamed.ids.keys, return_index=True)[1]]
    store.write(held, renamed[~np.isin(renamed.ids.keys, store.find(renamed.ids.keys).ids.keys)])


def positions_of(ids: Ids, others: Ids) -> NDArray[np.intp]:
    """Where each id's key stands in ``others``, which must have it."""
    order = others.keys.argsort()
    return order[others.keys.searchsorted(ids.keys, sorter=order)]


def same_ids(first: Ids, second: Ids) -> NDArray[np.bool_]:
    """For ids whose keys are equal row by row, whether they are one id."""
    return first.text_column() == second.text_column()


def among(ids: Ids, others: Ids) -> NDArray[np.bool_]:
    """Which ids are in ``others``. Another id with the same key is no match."""
    forms = set(zip(others.keys.tolist(), others.text_column(), strict=True))
    pairs = zip(ids.keys.tolist(), ids.text_column(), strict=True)
    return np.array([pair in forms for pair in pairs], bool)


def _require_plausible(merged: Reports, mechanism: Mechanism) -> None:
    for finding, found in mechanism.implausible(merged.packed).items():
        if found.any():
            user = quoted(merged.ids.form(int(found.argmax())))
            raise BadValueError(f"merged with the stored one, the sketch of {user} {finding}")


def _conflict(ids: Ids) -> ConflictError:
    more = f" and {plural(len(ids) - 1, 'other')}" if len(ids) > 1 else ""
    return ConflictError(
        f"another sketch is stored under the id {quoted(ids.form(0))}{more}, so nothing was "
        f"changed; send that one again, or pass replace=true (--replace) to keep the new one "
        f"instead: both count against the user's privacy budget. If a ledger made the sketches, "
        f"pass merge=true (--merge)"
    )
