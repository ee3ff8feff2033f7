"""The choice between the two engines, whose answers are the same."""

import sys

from privann.schemes.estimator import Floats, Vectors
from privann.search import faiss_engine
from privann.search.ranking import Rows, Scoring
from privann.support.errors import BadValueError

ENGINES = ("auto", "faiss", "numba")

# The scan is the faster engine once it is loaded, but loading Numba takes some tenths of a second.
# So "auto" stays with FAISS until this process has given it about that much work. Each call counts
# for a quarter of that, since a process that searches again and again will likely go on.
_LOADING_SECONDS = 0.2
_FAISS_SECONDS_PER_BYTE = 5e-11
_FAISS_SECONDS_PER_QUERY = 1e-4
_spent = 0.0


def exact_top(scoring: Scoring, queries: Vectors, k: int, engine: str) -> tuple[Rows, Floats]:
    """The best k rows for each query, and their scores. At least k rows must be allowed."""
    if engine == "numba" or (engine == "auto" and _worth_loading(scoring, len(queries))):
        from privann.search import numba_engine

        has_scan = type(scoring.estimator) in numba_engine.SCANS
        if has_scan and (engine == "numba" or numba_engine.has_wide_vectors()):
            return numba_engine.top(scoring, queries, k)
        if engine == "numba":
            raise BadValueError('this mechanism has no Numba scan; pass engine="auto"')
    return faiss_engine.top(scoring, queries, k)


def _worth_loading(scoring: Scoring, queries: int) -> bool:
    global _spent
    size = len(scoring.store) * scoring.store.codec.vector_bytes
    _spent += _LOADING_SECONDS / 4
    _spent += queries * (size * _FAISS_SECONDS_PER_BYTE + _FAISS_SECONDS_PER_QUERY)
    return _spent >= _LOADING_SECONDS or "numba" in sys.modules
