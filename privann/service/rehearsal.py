"""Compiling the search kernels on a copy of a few rows.

A search that compiled them would hold the index's lock, and so every write, for many seconds.
"""

from privann.schemes.scheme import mechanism_of
from privann.search.engines.interface import EngineName
from privann.search.index import Index, rows_of

LEAST_ROWS_TO_COMPILE = 8192  # FAISS searches fewer in the time that HTTP takes

_MAX_BYTES = 1 << 26
_ROWS_FOR_A_PRIOR = 32
_SEARCHES = 12  # by then "auto" has gone through the engines that it will use


def rehearse(index: Index, engine: EngineName, posterior: bool) -> None:
    """Run each kind of search that the service will, with this engine."""
    wanted = _ROWS_FOR_A_PRIOR if engine == "faiss" else LEAST_ROWS_TO_COMPILE
    count = min(wanted, _MAX_BYTES // mechanism_of(index.scheme).codec.vector_bytes)
    with rows_of(index).contents(slice(count)) as contents:
        sketches = contents.to_sketches()
    if not len(sketches):
        return
    copy = Index(index.scheme)
    copy.add(sketches[:_ROWS_FOR_A_PRIOR])
    if posterior:
        copy.fit_prior()
    copy.add(sketches[_ROWS_FOR_A_PRIOR:])
    asking = [sketches.id_column.form(0)]
    for _ in range(_SEARCHES):
        copy.search_ids(asking, engine=engine).columns(e_values=True)
        if posterior:
            copy.search_ids(asking, engine=engine, rank="posterior")
