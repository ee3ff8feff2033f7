"""The order of a file's rows, which has no noise and so must tell nothing of the sets.

In pairs that are sorted by item, users first appear next to those who share an item with them. So
a row is marked when it is sketched (``Placed``), the mark follows it through slices and indices,
and marked rows are sorted by id as they are written. An order that came from a file is public
already, and stays.
"""

import numpy as np
from numpy.typing import NDArray

from privann.sets.ids import Ids, Placed
from privann.storage.contents import SomeRows
from privann.support.errors import warn


def file_order(ids: Ids, private: bool, sort_ids: bool = False) -> SomeRows:
    """All rows, in the order in which to write them.

    Rows that the input placed share out their places by id. They do so across batches, since one
    input may have been added to an index in many parts.
    """
    if sort_ids:
        return ids.order()
    if ids.placed is None:
        return slice(None)
    if private and not _ascending(ids[ids.placed == Placed.BY_CALLER].order()):
        warn(
            "the rows are written in the order of the list that was given as ids=, which gets no "
            "noise; if the items had any part in that order, save with sort_ids=True"
        )
    places = np.flatnonzero(ids.placed == Placed.BY_INPUT)
    rows = np.arange(len(ids))
    rows[places] = places[ids[places].order()]
    return slice(None) if _ascending(rows) else rows


def _ascending(rows: NDArray[np.intp]) -> bool:
    return bool((rows[1:] > rows[:-1]).all())
