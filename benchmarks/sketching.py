"""Sketching beside rensa and datasketch, neither of which adds noise."""

import argparse
import os

import numpy as np
import scipy.sparse

import privann
from benchmarks.reporting import Checks, print_table
from benchmarks.timing import duration, rr_minhash, seconds
from privann.support.threads import thread_count

SETS, ITEMS, HASHES = 100_000, 100, 128
VOCABULARY = 1_000_000


def random_matrix() -> scipy.sparse.csr_array:
    """Each set has one item from each hundredth of the vocabulary."""
    stride = VOCABULARY // ITEMS
    items = np.random.default_rng(0).integers(stride, size=(SETS, ITEMS)) + stride * np.arange(
        ITEMS
    )
    offsets = ITEMS * np.arange(SETS + 1)
    return scipy.sparse.csr_array((np.ones(items.size, bool), items.ravel(), offsets))


def sketching(options: argparse.Namespace) -> Checks:
    threads = thread_count(options.threads)
    os.environ["RAYON_NUM_THREADS"] = str(threads)  # rensa reads it on first use
    from datasketch import MinHash
    from rensa import RMinHash

    scheme, matrix = rr_minhash(HASHES), random_matrix()
    flat, offsets = matrix.indices.astype(np.uint64), matrix.indptr.astype(np.uint64)
    texts = [[f"item-{item}" for item in row] for row in flat.reshape(SETS, ITEMS).tolist()]
    encoded = [[item.encode() for item in row] for row in texts]  # datasketch takes only bytes
    noisy = privann.NoisyMinHash(epsilon=4, min_size=ITEMS, num_hashes=HASHES)
    bloom = privann.RRBloom(epsilon=4, num_bits=1024)

    ours, rensa, of_noisy, of_bloom = seconds(
        lambda: scheme.sketch(matrix, threads=threads),
        lambda: RMinHash.digest_matrix_from_flat_token_hashes(flat, offsets, HASHES, 1),
        lambda: noisy.sketch(matrix, threads=threads),
        lambda: bloom.sketch(matrix, threads=threads),
        runs=options.runs,
    )
    text, text_rensa, text_alone = seconds(
        lambda: scheme.sketch(texts, threads=threads),
        lambda: RMinHash.digest_matrix_from_token_sets(texts, HASHES, 1),
        lambda: scheme.sketch(texts, threads=1),
        runs=options.runs,
    )
    (datasketch,) = seconds(lambda: MinHash.bulk(encoded, num_perm=HASHES), runs=1)
    rows = [
        ("RRMinHash, sparse matrix", threads, ours, "rensa", rensa),
        ("RRMinHash, lists of text", threads, text, "rensa", text_rensa),
        ("RRMinHash, lists of text", 1, text_alone, "datasketch", datasketch),
        ("NoisyMinHash, sparse matrix", threads, of_noisy, "rensa", rensa),
        ("RRBloom (1,024 bits), sparse matrix", threads, of_bloom, "rensa", rensa),
    ]
    print_table(
        f"Sketching {SETS:,} sets of {ITEMS} items, K = {HASHES}",
        ["Work", "Threads", "privann", "Peer", "Peer's time", "Speed-up"],
        [(w, n, duration(a), peer, duration(b), f"{b / a:.2f}×") for w, n, a, peer, b in rows],
    )
    return {
        "a sparse matrix is sketched at least 1.5× as fast as by rensa": rensa / ours >= 1.5,
        "text is sketched at least 20× as fast as by datasketch": datasketch / text_alone >= 20,
    }
