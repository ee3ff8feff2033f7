"""The options of a search, checked."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self, TypedDict

from privann.search.engines import ENGINES
from privann.sets.ids import Ids
from privann.support import checks
from privann.support.errors import BadTypeError, BadValueError
from privann.support.threads import thread_count


class SearchOptions(TypedDict, total=False):
    """The keywords that every search takes.

    Attributes:
        min_score: leave out scores below this. With ``k=None``, return everything that reaches it.
        allow: only these ids may be returned. Ids that are not indexed are ignored.
        exclude: these ids are never returned. Ids that are not indexed are ignored.
        engine: "auto", "faiss" or "numba". The answers are the same.
        rank: "estimate", or "posterior" after ``fit_prior()``.
        threads: by default, one for each core.
    """

    min_score: float | None
    allow: Iterable[Any] | None
    exclude: Iterable[Any] | None
    engine: str
    rank: str
    threads: int | None


@dataclass(frozen=True)
class Request:
    k: int | None
    min_score: float
    allow: Ids | None
    exclude: Ids | None
    engine: str
    rank: str
    threads: int

    @classmethod
    def checked(cls, k: int | None, options: SearchOptions) -> Self:
        if unknown := options.keys() - SearchOptions.__optional_keys__:
            known = ", ".join(SearchOptions.__annotations__)
            raise BadTypeError(f"a search has no option {min(unknown)}; its options are {known}")
        min_score, allow, exclude = (
            options.get("min_score"),
            options.get("allow"),
            options.get("exclude"),
        )
        if k is None and min_score is None:
            raise BadValueError("k=None returns everything from min_score up; give min_score too")
        if min_score is None or (isinstance(min_score, float) and min_score == -math.inf):
            min_score = -math.inf
        else:
            min_score = checks.real("min_score", min_score)
        return cls(
            None if k is None else checks.integer("k", k, 1),
            min_score,
            None if allow is None else Ids.of(allow),
            None if exclude is None else Ids.of(exclude),
            checks.choice("engine", options.get("engine", "auto"), ENGINES),
            checks.choice("rank", options.get("rank", "estimate"), ("estimate", "posterior")),
            thread_count(options.get("threads")),
        )
