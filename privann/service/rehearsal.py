"""The helper process's work: fitting a prior, and searching so that the kernels are compiled."""

import time

from privann.schemes.scheme import Scheme, mechanism_of
from privann.schemes.sketches import Sketches
from privann.search.index import Index, rows_of
from privann.search.posterior import Prior, Sample
from privann.search.request import EngineName, Rank
from privann.storage.contents import Arrays

LEAST_ROWS_TO_COMPILE = 8192  # FAISS searches fewer in the time that HTTP takes

_MAX_BYTES = 1 << 26
_SEARCHES = 12  # by then "auto" has gone through the engines that it will use


def fit(scheme: Scheme, sample: Sample) -> tuple[Arrays, float]:
    """A prior, and the seconds that it took."""
    began = time.monotonic()
    return Prior.fit(scheme, sample).to_arrays(), time.monotonic() - began


def first_sketches(index: Index) -> Sketches:
    """Enough of an index for its searches to take the same path."""
    most = _MAX_BYTES // mechanism_of(index.scheme).codec.vector_bytes
    with rows_of(index).contents(slice(min(LEAST_ROWS_TO_COMPILE, most))) as contents:
        return contents.to_sketches()


def rehearse(sketches: Sketches, engine: EngineName, prior: Arrays) -> None:
    """Search by the posterior if there is a prior, and else by the estimate."""
    copy = Index(sketches.scheme)
    copy.add(sketches)
    if prior:
        rows_of(copy).adopt_prior(prior)
    rank: Rank = "posterior" if prior else "estimate"
    for _ in range(_SEARCHES):
        copy.search_ids(copy.ids[:1], engine=engine, rank=rank).columns(e_values=True)
