"""Which engine "auto" prefers, as a pure function of the work."""

from dataclasses import dataclass

from privann.search.engines.interface import EngineName

# The scan is the faster engine once it is loaded, but loading Numba takes some tenths of a second.
# So "auto" stays with FAISS until an index has had about that much work. Each search counts for a
# quarter of that, since a program that searches again and again will likely go on.
_LOADING_SECONDS = 0.2
_FAISS_SECONDS_PER_BYTE = 5e-11
_FAISS_SECONDS_PER_QUERY = 1e-4

# Building the layout by column takes about as long as ten scans of the rows, or as one scan for a
# hundred queries. A command that asks once must not pay for that; a third search suggests more.
_SEARCHES_FOR_LAYOUT = 3
_QUERIES_FOR_LAYOUT = 256
_LEAST_ROWS = 8192  # in a smaller index, the scan of the rows is lost in a search's fixed cost
_LEAST_BYTES = 16  # with its row numbers, a layout is at most 1.3 times as large as such vectors


@dataclass(frozen=True)
class Workload:
    """The index's size, and what it has been asked so far, with the present search."""

    rows: int
    vector_bytes: int
    searches: int
    queries: int
    numba_is_loaded: bool


def preferred_engines(work: Workload) -> tuple[EngineName, ...]:
    """The fastest first. The last one, FAISS, serves every mechanism on every processor."""
    per_query = work.rows * work.vector_bytes * _FAISS_SECONDS_PER_BYTE + _FAISS_SECONDS_PER_QUERY
    on_faiss = work.searches * _LOADING_SECONDS / 4 + work.queries * per_query
    if not work.numba_is_loaded and on_faiss < _LOADING_SECONDS:
        return ("faiss",)
    in_demand = work.searches >= _SEARCHES_FOR_LAYOUT or work.queries >= _QUERIES_FOR_LAYOUT
    if in_demand and work.rows >= _LEAST_ROWS and work.vector_bytes >= _LEAST_BYTES:
        return ("sliced", "numba", "faiss")
    return ("numba", "faiss")
