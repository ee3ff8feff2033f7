"""The choice between the two engines, whose answers are the same."""

from privann.schemes.estimator import Floats, Vectors
from privann.search import faiss_engine
from privann.search.ranking import Rows, Scoring
from privann.support.errors import BadValueError

ENGINES = ("auto", "faiss", "numba")

# Loading Numba takes about half a second. "auto" stays with FAISS until this process has given it
# about that much work, so that a one-off query never waits, and a long run loses little.
_LOADING_SECONDS = 0.5
_FAISS_SECONDS_PER_BYTE = 5e-11
_FAISS_SECONDS_PER_QUERY = 2e-4
_spent = 0.0


def exact_top(scoring: Scoring, queries: Vectors, k: int, engine: str) -> tuple[Rows, Floats]:
    """The best k rows for each query, and their scores. At least k rows must be allowed."""
    global _spent
    if engine == "auto" and scoring.store.codec.binary:
        size = len(scoring.store) * scoring.store.codec.vector_bytes
        _spent += len(queries) * (size * _FAISS_SECONDS_PER_BYTE + _FAISS_SECONDS_PER_QUERY)
    if engine == "numba":
        _spent = _LOADING_SECONDS
    elif engine == "faiss" or not scoring.store.codec.binary or _spent < _LOADING_SECONDS:
        return faiss_engine.top(scoring, queries, k)

    from privann.search import numba_engine

    has_scan = type(scoring.estimator) in numba_engine.SCANS
    if engine == "numba" and not has_scan:
        raise BadValueError('this mechanism has no Numba scan; pass engine="auto"')
    if engine == "numba" or (has_scan and numba_engine.counts_bits_in_vectors()):
        return numba_engine.top(scoring, queries, k)
    return faiss_engine.top(scoring, queries, k)
