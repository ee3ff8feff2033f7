"""The exact top k from a second copy of the sketches, which the index keeps by column."""

from privann.schemes.estimator import Floats, Vectors
from privann.schemes.mechanism import Mechanism
from privann.search.engines import by_overlap, numba_engine
from privann.search.ranking import Rows, Scoring


def serves(mechanism: Mechanism) -> bool:
    return mechanism.scan == "overlap"


def suits_this_processor() -> bool:
    return numba_engine.suits_this_processor()


def top(scoring: Scoring, queries: Vectors, k: int) -> tuple[Rows, Floats]:
    """The best k rows for each query, and their scores. At least k rows must be allowed."""
    return by_overlap.top(scoring, queries, k, keep_layout=True)
