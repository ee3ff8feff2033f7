"""From a request to each query's results: filters, leaving a user out, min_score, and batches."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats, PairCounts, Vectors
from privann.search.engines.dispatch import exact_top
from privann.search.ranking import Ranked, Rows, Scoring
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
    """The first three fields have an entry for each query, and the others ``counts[i]`` of them."""

    counts: NDArray[np.int64]
    searched: NDArray[np.int64]  # the users that the query could have been given
    query_summaries: NDArray[Any]
    rows: Rows
    scores: Floats
    stderr: Floats
    pair_counts: PairCounts


def answer(store: Store, prior: "Prior | None", queries: Queries, request: Request) -> Answer:
    """Rank by the posterior if there is a ``prior``, else by the estimate."""
    allowed = _allowed_rows(store, request)
    estimator = store.mechanism.estimator(queries.noisy)
    scoring = Scoring(store, estimator, allowed, request.threads)
    available = len(store) if allowed is None else int(np.count_nonzero(allowed))
    if not available or not queries.size:
        return _no_results(estimator.query_summaries(queries.vectors(slice(None))))
    store.count_search(queries.size)
    k = min(request.k or available, available)
    deepest = min(k + (queries.own_rows is not None), available)

    def top(vectors: Vectors, depth: int) -> tuple[Ranked, Floats]:
        """With the scores' standard errors."""
        if prior is None:
            best = exact_top(scoring, vectors, depth, request.engine)
            return best, estimator.stderr_from(vectors[:, None], best.pair_counts, best.scores)
        rows, scores, stderr = prior.top(scoring, vectors, depth, queries.noisy, request.engine)
        return Ranked(rows, scores, scoring.pair_counts(vectors, rows)), stderr

    def results(vectors: Vectors, own: NDArray[np.intp], depth: int) -> list[Answer]:
        """Search ``depth`` deep, and deeper for batches in which a query may have more results."""
        parts = []
        for some in spans(len(vectors), _BATCH_RESULTS // depth):
            asking = vectors[some]
            (rows, scores, pair_counts), stderr = top(asking, depth)
            kept = scores >= request.min_score
            if depth < deepest and kept[:, -1].any():
                parts += results(asking, own[some], min(8 * depth, deepest))
                continue
            searched = np.full(len(rows), available)
            if queries.own_rows is not None:
                kept &= rows != own[some, None]
                kept &= kept.cumsum(axis=1) <= k
                searched -= 1 if allowed is None else allowed[own[some]]
            part = Answer(
                counts=kept.sum(axis=1),
                searched=searched,
                query_summaries=estimator.query_summaries(asking),
                rows=rows[kept],
                scores=scores[kept],
                stderr=stderr[kept],
                pair_counts=pair_counts.reshape(-1, 2).compress(kept.ravel(), axis=0),
            )
            parts.append(part)
        return parts

    own = np.empty(queries.size, np.intp) if queries.own_rows is None else queries.own_rows
    depth = deepest if request.min_score == -np.inf else min(deepest, _FIRST_DEPTH)
    parts = []
    with progress("Searching", queries.size) as advance:
        for batch in spans(queries.size, min(_MAX_BATCH, _BATCH_BYTES // store.codec.vector_bytes)):
            parts += results(queries.vectors(batch), own[batch], depth)
            advance(batch.stop - batch.start)
    return parts[0] if len(parts) == 1 else Answer(*map(np.concatenate, zip(*parts, strict=True)))


def _no_results(query_summaries: NDArray[Any]) -> Answer:
    return Answer(
        counts=np.zeros(len(query_summaries), np.int64),
        searched=np.zeros(len(query_summaries), np.int64),
        query_summaries=query_summaries,
        rows=np.empty(0, np.int64),
        scores=np.empty(0),
        stderr=np.empty(0),
        pair_counts=np.empty((0, 2), np.int64),
    )


def _allowed_rows(store: Store, request: Request) -> NDArray[np.bool_] | None:
    if request.allow is None and request.exclude is None:
        return None
    allowed = np.full(len(store), request.allow is None)
    for ids, mark in ((request.allow, True), (request.exclude, False)):
        if ids is not None:
            rows = store.table.rows_of(ids)
            allowed[rows[rows >= 0]] = mark
    return allowed
