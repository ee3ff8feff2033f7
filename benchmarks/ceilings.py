"""How far each public call is from what this processor could do.

A ceiling is measured, on the same threads: for a batch, the call's innermost vector loop running
alone on data in the L1 cache; for one query, a plain read of the index's bytes. Each figure is the
fastest of its runs, since other work on the machine can only lower it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import privann
from benchmarks.reporting import Checks, print_table
from benchmarks.searching import QUERIES, ROWS
from benchmarks.sketching import HASHES, random_matrix
from benchmarks.timing import generated, rr_minhash, seconds
from privann.schemes.kernels import LANES, lower_minima
from privann.schemes.scheme import mechanism_of
from privann.search.engines.simd import TILE, hamming_within, squared_gaps_within
from privann.search.engines.tiles import empty_tiles
from privann.support.jit import helper
from privann.support.threads import map_threads, thread_count

LAPS = 200_000


@helper
def _four_cycles_each(steps: int) -> np.uint64:
    """A chain in which each step waits for a multiplication (3 cycles) and an xor (1)."""
    x = np.uint64(steps)
    for step in range(steps):
        x = x * x ^ np.uint64(step)
    return x


@helper
def _read(words: Any) -> np.uint64:
    total = np.uint64(0)
    for i in range(len(words)):
        total ^= words[i]
    return total


@helper
def _hash_alone(items: int) -> Any:
    minima, coefficients = np.ones(LANES, np.uint32), np.ones((3, LANES), np.uint32)
    halves = np.ones((2, items), np.uint32)
    for lap in range(LAPS):
        coefficients[0, lap % LANES] = lap
        coefficients[1, lap % LANES] = lap
        lower_minima(minima, coefficients, 0, halves, items)
    return minima


def _loop_alone(within: Any, dtype: Any, out: Any) -> Callable[[], Any]:
    queries = np.ones((2, 32), dtype)

    @helper
    def laps(queries: Any, limit: Any, out: Any) -> np.uint64:
        tiles, hits = empty_tiles(queries), np.uint64(0)
        for lap in range(LAPS):
            hits |= within(tiles, 0, queries, lap & 1, limit, out)
        return hits

    return lambda: laps(queries, out(0), np.empty(TILE, out))


def ceilings(options: argparse.Namespace) -> Checks:
    threads = thread_count(options.threads)

    def rate(units: float, work: Callable[[], Any], calls: int = 1) -> float:
        return units / seconds(work, runs=options.runs, calls=calls, pick=min)[0]

    def on_all_threads(units: float, work: Callable[[], Any]) -> float:
        return rate(units * threads, lambda: map_threads(lambda _: work(), range(threads), threads))

    cycles = on_all_threads(4e8, lambda: _four_cycles_each(10**8))
    popcounts = on_all_threads(LAPS * TILE * 32, _loop_alone(hamming_within, np.uint64, np.int64))
    gaps = on_all_threads(
        LAPS * TILE * 32, _loop_alone(squared_gaps_within, np.float32, np.float32)
    )
    hashes = on_all_threads(LAPS * LANES * 512, lambda: _hash_alone(512))

    def per_cycle(label: str, unit: str, reached: float, ceiling: float) -> list[str]:
        figures = (f"{value / cycles:.1f}" for value in (reached, ceiling))
        return [label, f"{unit} a cycle and core", *figures, f"{reached / ceiling:.0%}"]

    matrix, scheme = random_matrix(), rr_minhash(HASHES)
    sketched = rate(matrix.nnz * HASHES, lambda: scheme.sketch(matrix, threads=threads))
    batches, singles = [per_cycle("Sketching, K = 128", "hashes", sketched, hashes)], []
    for label, scheme in {
        "RRMinHash, 64 bits": rr_minhash(64),
        "RRMinHash, 128 bits": rr_minhash(128),
        "RRBloom, 1,024 bits": privann.RRBloom(epsilon=4, num_bits=1024),
        "NoisyMinHash, K = 64": privann.NoisyMinHash(epsilon=4, min_size=100, num_hashes=64),
    }.items():
        index, queries = privann.Index(scheme), generated(scheme, np.arange(QUERIES), 1)
        index.add(generated(scheme, np.arange(ROWS), 0))
        search = partial(index.search, engine="numba", threads=threads)
        vectors = index._rows._store.vectors
        unit, ceiling, cells = "squared gaps", gaps, vectors.size
        if mechanism_of(scheme).codec.binary:
            unit, ceiling, cells = "64-bit popcounts", popcounts, vectors.size / 8
        batch = rate(cells * QUERIES, partial(search, queries))
        batches.append(per_cycle(f"{label}, batch", unit, batch, ceiling))
        shares = np.array_split(vectors.view(np.uint64).ravel(), threads)
        scanned, read = (
            rate(vectors.nbytes / 1e9, work, calls=30)
            for work in (partial(search, queries[:1]), partial(map_threads, _read, shares, threads))
        )
        singles.append(
            [
                f"{label}, one query",
                "GB/s",
                f"{scanned:.0f}",
                f"{read:.0f}",
                f"{scanned / read:.0%}",
            ]
        )
    title = f"Against the ceilings, at a measured {cycles / threads / 1e9:.1f} GHz"
    print_table(title, ["Call", "Unit", "Reached", "Ceiling", "Share"], batches + singles)
    return {}
