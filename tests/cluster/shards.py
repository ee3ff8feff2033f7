"""Shard files for tests, and looking into workers."""

import time
from contextlib import contextmanager

import numpy as np

import privann
from privann.schemes.scheme import mechanism_of
from privann.search.rows import LockedRows
from privann.sets.ids import Ids

RR = privann.RRMinHash(epsilon=8, min_size=10, num_hashes=20, seed=1)


def random_sets(ids, seed=0):
    random = np.random.default_rng(seed)
    return {user: random.choice(40, 15, replace=False) for user in ids}


def random_sketches(ids, seed=0):
    """Sketches of RR, made without the hashing kernels."""
    symbols = np.random.default_rng(seed).integers(0, 2, (len(ids), RR.num_hashes), np.uint8)
    return privann.Sketches(RR, Ids.of(ids), mechanism_of(RR).codec.pack(symbols))


def saved(folder, *parts, suffix=".h5"):
    paths = [folder / f"shard-{number}{suffix}" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        privann.save_sketches(part, path)
    return paths


def dealt(folder, count, users=120):
    """``count`` files whose ids interleave."""
    return saved(folder, *(random_sketches(range(n, users, count), n) for n in range(count)))


def plain(found):
    """Results as lists, in which 1 and "1" differ and floats must agree to the bit."""
    return [
        (f.query, *(column.tolist() for column in (f.ids, f.scores, f.stderr, f.e_values.round(9))))
        for f in found
    ]


def shards_held(client):
    """How many loaded shards each worker has."""

    def count(dask_worker):
        return sum(getattr(v, "_index", None) is not None for v in dask_worker.data.values())

    return client.run(count)


def eventually(condition):
    deadline = time.monotonic() + 120  # only so that a failure ends
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def answers(index):
    return plain(index.search(random_sketches(range(50), 9), engine="faiss"))


@contextmanager
def spying(client):
    """Records each search on the workers. The value is a function that returns the records."""

    def install(dask_worker):
        search = dask_worker.unspied = LockedRows.search
        dask_worker.searches = []

        def spy(index, sketches, request, noisy):
            seen = sketches.ids.tolist(), sketches.packed.tobytes(), request.threads
            dask_worker.searches.append(seen)
            return search(index, sketches, request, noisy)

        LockedRows.search = spy

    def remove(dask_worker):
        LockedRows.search = dask_worker.unspied

    client.run(install)
    try:
        yield lambda: list(client.run(lambda dask_worker: dask_worker.searches).values())
    finally:
        client.run(remove)
