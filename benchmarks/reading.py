"""Reading CSV pairs: read_sets beside pandas.read_csv and a groupby into lists.

    python -m benchmarks.reading [--pairs 10000000] [--repeats 3]

Each reading runs in a fresh process, so that its peak memory is its own. The process reads a small
file first, which keeps imports and compilation out of the time but not out of the memory. The exit
status is 1 if read_sets takes more than twice as long as pandas, or more than 1.5 GB.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

MAX_RATIO = 2
MAX_PEAK_BYTES = 1.5e9
PAIRS_PER_USER = 100
CASES = ("integers, by user", "integers, shuffled", "quoted text, shuffled")


def write_pairs(path: Path, pairs: int, case: str) -> None:
    import numpy as np
    import pyarrow as pa
    import pyarrow.csv

    random = np.random.default_rng(0)
    users = np.arange(pairs) // PAIRS_PER_USER
    if "shuffled" in case:
        random.shuffle(users)
    catalogue = max(pairs // 50, 10)
    items = (catalogue * random.random(pairs) ** 3).astype(np.int64)  # a few are popular
    table = {"user": users, "item": items, "rating": random.integers(1, 11, pairs) / 2}
    if "text" in case:
        kinds = ("The Artist {}", "Band no. {}", "Söngvari {}", "Earth, Wind & {}")
        table["user"] = pa.array([f"user-{n:07}" for n in range(users.max() + 1)]).take(users)
        table["item"] = pa.array([kinds[n % 4].format(n) for n in range(catalogue)]).take(items)
    pyarrow.csv.write_csv(pa.table(table), path)


def with_privann(path: Path) -> int:
    import privann

    return len(privann.read_sets(path))


def with_pandas(path: Path) -> int:
    import pandas as pd

    return len(pd.read_csv(path).groupby("user")["item"].apply(list))


def measure(read: Callable[[Path], int], small: Path, large: Path) -> tuple[float, int, int]:
    """Seconds, peak resident bytes, and the number of users found."""
    read(small)
    start = time.perf_counter()
    users = read(large)
    seconds = time.perf_counter() - start
    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit, users


def in_child(function: Callable[..., Any], *arguments: Any) -> Any:
    # A child inherits its parent's peak, so the parent does no heavy work, not even writing.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3, help="the best time of these counts")
    arguments = parser.parse_args()
    print(
        f"| {arguments.pairs:,} pairs | File | read_sets | pandas | Ratio | Peak | pandas' peak |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|")
    met = True
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for case in CASES:
            in_child(write_pairs, small, 1000, case)
            in_child(write_pairs, large, arguments.pairs, case)
            rounds = [
                [in_child(measure, read, small, large) for read in (with_privann, with_pandas)]
                for _ in range(arguments.repeats)
            ]
            (ours, peak, users), (theirs, their_peak, their_users) = map(
                min, zip(*rounds, strict=True)
            )
            if users != their_users:
                raise SystemExit(f"read_sets found {users:,} users and pandas {their_users:,}")
            met &= ours <= MAX_RATIO * theirs and peak <= MAX_PEAK_BYTES
            print(
                f"| {case} | {large.stat().st_size / 1e6:.0f} MB | {ours:.2f} s | {theirs:.2f} s "
                f"| {ours / theirs:.2f} | {peak / 1e9:.2f} GB | {their_peak / 1e9:.2f} GB |",
                flush=True,
            )
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
