"""The candidates in a large index of NoisyMinHash sketches, by their clipped values."""

import heapq

import numpy as np
from numpy import float32 as f32
from numpy import uint64 as u64

from privann.search.posterior.popularity import Singles
from privann.search.posterior.row_sums import Array
from privann.search.ranking import Rows, Scoring
from privann.search.results import best_first
from privann.sets.kernels import mix
from privann.support.jit import kernel
from privann.support.threads import map_threads, spans

_ROWS_PER_THREAD = 1 << 14
_BLOCK_VALUES = 1 << 14  # a block of rows stays in the L1 cache while the queries pass
_LEVELS = 127  # values and weights are whole numbers up to this, so sums are exact in any order


def heaviest_clipped(scoring: Scoring, posterior: Singles, reach: float, depth: int) -> Rows:
    """The rows whose values, clipped to ±``reach``, best match the queries' posterior bits."""
    vectors, keys = scoring.store.vectors, scoring.store.table.ids.keys
    leanings = posterior[:, : vectors.shape[1]] - f32(0.5)
    largest = np.abs(leanings).max(axis=1, keepdims=True).clip(1e-9)
    weights = np.rint(leanings / largest * _LEVELS).astype(np.int16)

    def scan(some: slice) -> tuple[Rows, Rows]:
        allowed = np.empty(0, bool) if scoring.allowed is None else scoring.allowed[some]
        rows, merits = _scan(vectors[some], keys[some], allowed, weights, f32(reach), depth)
        return np.where(rows < 0, -1, rows + some.start), merits

    shares = spans(len(vectors), max(-(-len(vectors) // scoring.threads), _ROWS_PER_THREAD))
    rows, merits = map(np.hstack, zip(*map_threads(scan, shares, scoring.threads), strict=True))
    best = best_first(merits.astype(np.float64), keys[rows])[:, :depth]
    return np.take_along_axis(rows, best, axis=1)


@kernel
def _scan(
    vectors: Array, keys: Array, allowed: Array, weights: Array, reach: f32, depth: int
) -> tuple[Array, Array]:
    """For each query, ``depth`` rows in no order and their merits. An unfilled place has row −1."""
    length = vectors.shape[1]
    heaps = [[(np.int64(-(1 << 40)), u64(0), -1)] * depth for _ in range(len(weights))]
    block = np.empty((max(_BLOCK_VALUES // length, 1), length), np.int16)
    for start in range(0, len(vectors), len(block)):
        count = min(len(block), len(vectors) - start)
        for row in range(count):
            values = vectors[start + row]
            for at in range(length):
                clipped = min(max(values[at], -reach), reach)
                block[row, at] = np.int32(clipped * (f32(_LEVELS) / reach))
        for query in range(len(weights)):
            heap = heaps[query]
            needed = heap[0][0]
            for row in range(count):
                merit = np.int32(0)
                for at in range(length):
                    merit = np.int32(merit + np.int32(block[row, at] * weights[query, at]))
                if merit >= needed and (not len(allowed) or allowed[start + row]):
                    # The complement, because the smaller hash of an id wins a tie.
                    tie = ~mix(u64(keys[start + row]))
                    heapq.heappushpop(heap, (np.int64(merit), tie, start + row))
                    needed = heap[0][0]
    rows, merits = np.empty((2, len(weights), depth), np.int64)
    for query in range(len(weights)):
        for place in range(depth):
            merits[query, place], _, rows[query, place] = heaps[query][place]
    return rows, merits
