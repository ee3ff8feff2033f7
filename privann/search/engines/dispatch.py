"""From an engine's name, or "auto", to its answer."""

import sys
from functools import cache

from privann.schemes.estimator import Vectors
from privann.search.engines import faiss_engine
from privann.search.engines.choice import Workload, preferred_engines
from privann.search.engines.interface import Engine, EngineName
from privann.search.ranking import Ranked, Scoring
from privann.search.store import Store
from privann.support.errors import BadValueError


def exact_top(scoring: Scoring, queries: Vectors, k: int, engine: EngineName) -> Ranked:
    """The best k rows for each query. At least k rows must be allowed."""
    store = scoring.store
    if engine == "auto":
        return _fastest(store).top(scoring, queries, k)
    chosen = _load(engine)
    if not chosen.serves(store.mechanism):
        raise BadValueError(
            f'engine="{engine}" cannot search sketches of the mechanism {store.mechanism.name}; '
            f'pass engine="auto"'
        )
    return chosen.top(scoring, queries, k)


def keeps_layout(store: Store, engine: EngineName) -> bool:
    """Whether a search with this engine may build, and keep, the store's layout by column."""
    return "sliced" in (_preferred(store) if engine == "auto" else (engine,))


def _fastest(store: Store) -> Engine:
    engines = map(_load, _preferred(store))
    return next(e for e in engines if e.serves(store.mechanism) and e.suits_this_processor())


def _preferred(store: Store) -> tuple[EngineName, ...]:
    work = Workload(
        rows=len(store),
        vector_bytes=store.codec.vector_bytes,
        searches=store.searches,
        queries=store.queries,
        numba_is_loaded="numba" in sys.modules,
    )
    return preferred_engines(work)


@cache
def _load(name: EngineName) -> Engine:
    if name == "numba":
        from privann.search.engines import numba_engine

        return numba_engine
    if name == "sliced":
        from privann.search.engines import sliced_engine

        return sliced_engine
    return faiss_engine
