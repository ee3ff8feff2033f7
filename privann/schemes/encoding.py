"""From sets to packed sketches: which sets may be sketched, and the loop over their blocks."""

from collections.abc import Callable
from functools import partial
from typing import Literal, get_args

import numpy as np

from privann.privacy.source import NoiseSource, WholeWordSource
from privann.schemes.codecs import Packed
from privann.schemes.mechanism import Mechanism
from privann.sets.batch import Sets
from privann.sets.blocks import item_blocks
from privann.support.errors import BadValueError, plural, quoted, warn
from privann.support.progress import progress
from privann.support.threads import map_threads

SmallSets = Literal["error", "skip"]
SMALL_SETS: tuple[SmallSets, ...] = get_args(SmallSets)

# Each block has a source of its own, so the first two sizes fix what an insecure seed gives.
_BLOCK_ITEMS = 1 << 18
_BLOCK_SYMBOLS = 1 << 17  # with four bytes of noise each, a block stays in the L2 cache
_BLOCK_BITS = 1 << 19  # bits are so cheap that shorter blocks would spend a third on overhead


def noisy_sketches(
    mechanism: Mechanism, sets: Sets, threads: int, insecure_seed: int | None
) -> Packed:
    """Hash, perturb and pack. Each block has a source of its own."""
    if insecure_seed is not None:
        repeatable = partial(WholeWordSource.insecure, insecure_seed)
        return _encode(mechanism, sets, threads, repeatable, _BLOCK_SYMBOLS)
    codec = mechanism.codec
    block_symbols = _BLOCK_BITS if codec.binary and codec.buckets == 2 else _BLOCK_SYMBOLS
    return _encode(mechanism, sets, threads, lambda _: NoiseSource(), block_symbols)


def bare_sketches(mechanism: Mechanism, sets: Sets, threads: int) -> Packed:
    """Sketches with no noise, for queries by set. They must never reach a file."""
    require_hashable(mechanism, sets)
    return _encode(mechanism, sets, threads, None, _BLOCK_SYMBOLS)


def require_hashable(mechanism: Mechanism, queries: Sets) -> None:
    if mechanism.smallest_set and not queries.sizes.all():
        empty = quoted(queries.id_column.form(int(queries.sizes.argmin())))
        raise BadValueError(f"query {empty} is an empty set, which has no MinHash; leave it out")


def _encode(
    mechanism: Mechanism,
    sets: Sets,
    threads: int,
    source_for: Callable[[int], NoiseSource] | None,
    block_symbols: int,
) -> Packed:
    """``source_for`` gives the noise of the block that starts at a row."""
    codec, hasher = mechanism.codec, mechanism.hasher()
    packed = np.empty((len(sets), codec.packed_bytes), np.uint8)
    blocks = item_blocks(sets.offsets, _BLOCK_ITEMS, block_symbols // codec.length)
    with progress("Sketching", len(sets)) as advance:

        def encode(rows: slice) -> None:
            values = hasher(sets, rows)
            if source_for is not None:
                values = mechanism.perturb(values, source_for(rows.start))
            packed[rows] = codec.pack(values)
            advance(len(values))

        map_threads(encode, blocks, threads)
    return packed


def large_enough(mechanism: Mechanism, sets: Sets, small_sets: SmallSets) -> Sets:
    """The sets that the mechanism protects. The others are refused, or left out with a warning."""
    least = mechanism.smallest_set
    small = np.flatnonzero(sets.sizes < least)
    if not len(small):
        return sets
    if small_sets == "skip":
        warn(
            f"skipped {len(small):,} of {len(sets):,} sets for having fewer than "
            f"{plural(least, 'item')}; a user's absence reveals that their set is small"
        )
        return sets[sets.sizes >= least]
    user = quoted(sets.id_column.form(small[0]))
    verb = "protects" if mechanism.private else "takes"
    others = f" ({len(small):,} sets are too small)" if len(small) > 1 else ""
    lower = " or lower min_size" if mechanism.private else ""
    raise BadValueError(
        f"user {user} has {sets.sizes[small[0]]:,} items, but this scheme {verb} only sets of "
        f'{least:,} or more{others}; pass small_sets="skip" (--small-sets skip){lower}'
    )
