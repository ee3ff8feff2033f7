"""What every engine offers."""

from typing import Literal, Protocol

from privann.schemes.estimator import Vectors
from privann.schemes.mechanism import Mechanism
from privann.search.ranking import Ranked, Scoring

EngineName = Literal["auto", "faiss", "numba", "sliced"]


class Engine(Protocol):
    """An engine is a module with these functions. It proposes rows; ``Scoring`` ranks them."""

    def serves(self, mechanism: Mechanism) -> bool:
        """Whether it can search sketches of this mechanism."""

    def suits_this_processor(self) -> bool:
        """Whether "auto" may take it here."""

    def top(self, scoring: Scoring, queries: Vectors, k: int) -> Ranked:
        """The best k rows for each query. At least k rows must be allowed."""
