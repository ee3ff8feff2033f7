"""From a request to each query's results: filters, leaving a user out, min_score, and batches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, Vectors
from privann.search.engines import exact_top
from privann.search.ranking import Rows, Scoring
from privann.search.request import Request
from privann.search.store import Store
from privann.support.progress import progress
from privann.support.threads import spans

if TYPE_CHECKING:
    from privann.search.posterior import Prior

_MAX_BATCH = 4096
_BATCH_RESULTS = 1 << 19
_BATCH_BYTES = 1 << 24
_FIRST_DEPTH = 64


class Queries(NamedTuple):
    size: int
    vectors: Callable[[slice], Vectors]  # a batch at a time, since vectors can be wide
    noisy: bool
    own_rows: NDArray[np.intp] | None = None  # for indexed users, who are left out


class Answer(NamedTuple):
    """Query i has the next ``counts[i]`` entries of the other three."""

    counts: NDArray[np.int64]
    rows: Rows
    scores: Floats
    stderr: Floats


def answer(store: Store, prior: "Prior | None", queries: Queries, request: Request) -> Answer:
    """Rank by the posterior if there is a ``prior``, else by the estimate."""
    allowed = _allowed_rows(store, request)
    scoring = Scoring(store, store.scheme._estimator(queries.noisy), allowed, request.threads)
    available = len(store) if allowed is None else int(np.count_nonzero(allowed))
    if not available or not queries.size:
        return Answer(np.zeros(queries.size, np.int64), np.empty(0, np.int64), *np.empty((2, 0)))
    k = min(request.k or available, available)
    deepest = min(k + (queries.own_rows is not None), available)

    def top(vectors: Vectors, depth: int) -> tuple[Rows, Floats, Floats]:
        if prior is not None:
            return prior.top(scoring, vectors, depth, queries.noisy, request.engine)
        rows, scores = exact_top(scoring, vectors, depth, request.engine)
        return rows, scores, scoring.stderr(vectors, rows, scores)

    def results(vectors: Vectors, own: Any, depth: int) -> list[Answer]:
        """Search ``depth`` deep, and deeper for batches in which a query may have more results."""
        parts = []
        for some in spans(len(vectors), _BATCH_RESULTS // depth):
            rows, scores, stderr = top(vectors[some], depth)
            kept = scores >= request.min_score
            if depth < deepest and kept[:, -1].any():
                parts += results(vectors[some], own[some], min(8 * depth, deepest))
                continue
            if queries.own_rows is not None:
                kept &= rows != own[some, None]
                kept &= kept.cumsum(axis=1) <= k
            parts.append(Answer(kept.sum(axis=1), rows[kept], scores[kept], stderr[kept]))
        return parts

    own = np.empty(queries.size, np.intp) if queries.own_rows is None else queries.own_rows
    depth = deepest if request.min_score == -np.inf else min(deepest, _FIRST_DEPTH)
    parts = []
    with progress("Searching", queries.size) as advance:
        for batch in spans(queries.size, min(_MAX_BATCH, _BATCH_BYTES // store.codec.vector_bytes)):
            parts += results(queries.vectors(batch), own[batch], depth)
            advance(batch.stop - batch.start)
    return parts[0] if len(parts) == 1 else Answer(*map(np.concatenate, zip(*parts, strict=True)))


def _allowed_rows(store: Store, request: Request) -> NDArray[np.bool_] | None:
    if request.allow is None and request.exclude is None:
        return None
    allowed = np.full(len(store), request.allow is None)
    for ids, mark in ((request.allow, True), (request.exclude, False)):
        if ids is not None:
            rows = store.table.rows_of(ids)
            allowed[rows[rows >= 0]] = mark
    return allowed
