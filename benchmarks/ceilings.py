"""How far each public call is from what this processor could do.

A ceiling is measured on the same threads, in turns with its call: for a batch, the vector
instructions that the call cannot do without; for one query, a plain read of as many bytes. Each
figure is the fastest of its runs, since other work on the machine can only lower it.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import privann
from benchmarks.bloom import Case, in_rotation, indexed
from benchmarks.loops import adder_loop, hamming_loop, squared_gaps_loop
from benchmarks.reporting import Checks, print_table
from benchmarks.searching import QUERIES, ROWS
from benchmarks.sketching import HASHES, random_matrix
from benchmarks.timing import generated, rr_minhash, seconds
from privann.schemes.kernels import LANES, lower_minima
from privann.support.jit import helper
from privann.support.threads import map_threads, thread_count

LAPS = 200_000

Work = Callable[[], Any]


@helper
def _four_cycles_each(steps: int) -> np.uint64:
    """A chain in which each step waits for a multiplication (3 cycles) and an xor (1)."""
    x = np.uint64(steps)
    for step in range(steps):
        x = x * x ^ np.uint64(step)
    return x


@helper
def _read(words: Any, streams: int) -> np.uint64:
    """One word of each cache line, from several places at once."""
    total, length = np.uint64(0), len(words) // streams
    for i in range(0, length, 8):
        for stream in range(streams):
            total ^= words[np.uint64(stream * length + i)]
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


def _hash_loop() -> int:
    _hash_alone(512)
    return LAPS * LANES * 512


class _Meter:
    """Collects the rows of the table."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.threads, self._runs = thread_count(options.threads), options.runs
        (taken,) = self._fastest(self._on_all_threads(lambda: _four_cycles_each(10**8)))
        self.hertz = 4e8 / taken
        self.rows: list[list[str]] = []
        self.shares: list[float] = []

    def batch(
        self, label: str, unit: str, count: float, call: Work, loop: Work, per_unit: int = 1
    ) -> None:
        """``call`` does ``count`` units. ``loop`` returns its own work, ``per_unit`` to a unit."""
        taken, bare = self._fastest(call, self._on_all_threads(loop))
        reached, ceiling = count / taken / self.threads, loop() / per_unit / bare
        self._add(label, f"{unit} a cycle and core", reached / self.hertz, ceiling / self.hertz)

    def single(self, label: str, size: float, call: Work, vectors: Any) -> None:
        """``call`` reads ``size`` bytes of an index as large as ``vectors``."""
        shares = np.array_split(vectors.view(np.uint64).ravel(), self.threads)
        reads = [
            partial(map_threads, partial(_read, streams=streams), shares, self.threads)
            for streams in (1, 4, 8)
        ]
        taken, *bare = self._fastest(call, *reads, calls=10)
        self._add(label, "GB/s", size / taken / 1e9, vectors.nbytes / min(bare) / 1e9)

    def _add(self, label: str, unit: str, reached: float, ceiling: float) -> None:
        self.shares.append(reached / ceiling)
        self.rows.append(
            [label, unit, f"{reached:.1f}", f"{ceiling:.1f}", f"{self.shares[-1]:.0%}"]
        )

    def _fastest(self, *contenders: Work, calls: int = 1) -> list[float]:
        return seconds(*contenders, runs=self._runs, calls=calls, pick=min)

    def _on_all_threads(self, work: Work) -> Work:
        return partial(map_threads, lambda _: work(), range(self.threads), self.threads)


def ceilings(options: argparse.Namespace) -> Checks:
    meter, matrix = _Meter(options), random_matrix()
    sketch = partial(rr_minhash(HASHES).sketch, matrix, threads=meter.threads)
    meter.batch("Sketching, K = 128", "hashes", matrix.nnz * HASHES, sketch, _hash_loop)

    popcounts = ("64-bit popcounts", hamming_loop, 64)
    noisy = privann.NoisyMinHash(epsilon=4, min_size=100, num_hashes=64)
    for label, scheme, (unit, loop, bits) in (
        ("RRMinHash, 64 bits", rr_minhash(64), popcounts),
        ("RRMinHash, 128 bits", rr_minhash(128), popcounts),
        ("NoisyMinHash, K = 64", noisy, ("squared gaps", squared_gaps_loop, 32)),
    ):
        stored = generated(scheme, np.arange(ROWS), 0)
        queries = generated(scheme, np.arange(QUERIES), 1)
        search = partial(indexed(stored).search, engine="numba", threads=meter.threads)
        count = QUERIES * 8 * stored.packed.nbytes / bits
        meter.batch(f"{label}, batch", unit, count, partial(search, queries), loop, bits)
        one = in_rotation(search, queries, 1)
        meter.single(f"{label}, one query", stored.packed.nbytes, one, stored.packed)

    stored, queries = Case(20, 1024).users()
    search = partial(indexed(stored).search, engine="sliced", threads=meter.threads)
    bits = ROWS * int(np.bitwise_count(queries.packed).sum())
    label = "RRBloom, 1,024 bits"
    meter.batch(f"{label}, batch", "bits added", bits, partial(search, queries), adder_loop)
    one = in_rotation(search, queries, 1)
    meter.single(f"{label}, one query", bits / 8 / QUERIES, one, stored.packed)

    title = f"Against the ceilings, at a measured {meter.hertz / 1e9:.1f} GHz"
    print_table(title, ["Call", "Unit", "Reached", "Ceiling", "Share"], meter.rows)
    return {"no call exceeds its ceiling": max(meter.shares) <= 1}
