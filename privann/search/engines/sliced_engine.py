"""The exact top k from a second copy of the sketches, which the index keeps by column."""

from privann.schemes.estimator import Vectors
from privann.schemes.mechanism import Mechanism
from privann.search.engines import by_overlap, numba_engine
from privann.search.ranking import Ranked, Scoring


def serves(mechanism: Mechanism) -> bool:
    return mechanism.scan == "overlap"


def suits_this_processor() -> bool:
    return numba_engine.suits_this_processor()


def top(scoring: Scoring, queries: Vectors, k: int) -> Ranked:
    """The best k rows for each query. At least k rows must be allowed."""
    return by_overlap.top(scoring, queries, k, keep_layout=True)
