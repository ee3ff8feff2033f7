"""Sets from SciPy's sparse arrays, in which a column number is an item and a stored 0 is none."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.sets.batch import Sets
from privann.sets.ids import Ids
from privann.support.errors import BadValueError


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")  # if it is not imported, this is no sparse array
    return sparse is not None and sparse.issparse(value)


def sparse_sets(matrix: Any, ids: Ids) -> Sets:
    """A set for each row. The caller's matrix is left as it is."""
    from privann.sets.kernels import all_ascend

    matrix = matrix.tocsr()
    _refuse_nan(matrix)
    offsets = matrix.indptr.astype(np.int64)
    # SciPy's has_canonical_format is a cached flag that goes stale, and min_size depends on this.
    if not (matrix.data.all() and all_ascend(offsets, matrix.indices)):
        matrix = type(matrix)((matrix.data, matrix.indices, matrix.indptr), matrix.shape, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        offsets = matrix.indptr.astype(np.int64)
    return Sets(ids, offsets, matrix.indices)


def sparse_items(row: Any) -> NDArray[np.integer[Any]]:
    """The items of one row of a matrix. Iterating over it would give its values instead."""
    if row.shape[:-1] not in ((), (1,)):
        raise BadValueError(
            f"a set is a sparse array of shape {row.shape}, but must be one row; pass "
            f"scipy.sparse.vstack(matrices) for a set a row, or transpose a column"
        )
    entries = row.tocoo(copy=True)
    _refuse_nan(entries)
    entries.has_canonical_format = False
    entries.sum_duplicates()
    return entries.coords[-1][entries.data != 0]


def _refuse_nan(matrix: Any) -> None:
    if matrix.dtype.kind in "fc" and np.isnan(matrix.data.min(initial=0)):
        raise BadValueError("the sparse matrix holds NaN; store 1 for an item and 0 for none")
