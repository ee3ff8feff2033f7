"""Exposure: what someone learns of users' items who holds only the index."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.evaluation.attacks import GUESSES, Catalogue, attack_on
from privann.privacy.source import NoiseSource
from privann.schemes.mechanism import Mechanism
from privann.schemes.scheme import Scheme, mechanism_of, require_scheme
from privann.sets.batch import Sets
from privann.sets.convert import as_sets
from privann.sets.types import SetsLike
from privann.support import checks
from privann.support.errors import BadValueError, plural, warn

_PSEUDOCOUNT = 0.1
_MAX_TARGETS = 2000


class Effort(NamedTuple):
    """Limits on an attack's work. Fewer users are attacked if sketches are long.

    Attributes:
        items: so many of the most popular may be guessed.
        filter_bits, minhash_symbols: of all attacked users together. A symbol costs more, since it
            speaks of many items.
        min_targets: so many users are attacked at any length.
    """

    items: int = 1 << 16
    filter_bits: int = 1 << 21
    minhash_symbols: int = 1 << 17
    min_targets: int = 100


FULL = Effort()
QUICK = Effort(items=1 << 12, filter_bits=1 << 19, min_targets=25)


@dataclass(frozen=True)
class Exposure:
    """How well one attack did. A stronger one exists: this is a lower bound, never a guarantee.

    Attributes:
        precision: of ten guesses at a user's items, made from their sketch, the share that are
            right. The mean over the users who were attacked.
        baseline: that share for the ten most popular items, which takes no sketch.

    Example:
        >>> import privann
        >>> sets = [range(10)] * 4  # everyone's items are known without any sketch
        >>> privann.evaluation.exposure(sets, privann.RRBloom(epsilon=1, num_bits=8))
        Exposure(precision=1.0, baseline=1.0)
    """

    precision: float
    baseline: float


def exposure(sets: SetsLike, scheme: Scheme, *, seed: int | None = None) -> Exposure:
    """Measure how many of a user's items the holder of an index can name.

    The users are split in half at random. The attacker knows how popular each item is in the first
    half, and guesses ten items for users of the second half from their sketches, by Bayes' rule.
    The result depends on the raw sets and is not private.

    Args:
        sets: public or test data, in any form that ``scheme.sketch`` takes. Sets that are too small
            for the scheme are left out, with a warning.
        scheme: it is attacked under its own hash seed. ``benchmark`` averages over fresh ones.
        seed: makes the split and the noise repeatable.

    Returns:
        The share of right guesses, with and without the sketches.

    Raises:
        PrivannError: if there are fewer than two sets, or no attack is known for the way in which
            the mechanism hashes.

    Example:
        >>> import privann
        >>> sets = privann.evaluation.listeners(500, 20)
        >>> found = privann.evaluation.exposure(sets, privann.RRBloom(epsilon=8, num_bits=4096))
        >>> found.precision > 0.7 > 0.4 > found.baseline
        True
    """
    mechanism, batch = mechanism_of(require_scheme(scheme)), as_sets(sets)
    random = np.random.default_rng(None if seed is None else checks.integer("seed", seed, 0))
    least = max(mechanism.smallest_set, 1)
    usable = batch[batch.sizes >= least]
    if len(usable) < 2:
        raise BadValueError(
            f"exposure takes at least 2 sets of {plural(least, 'item')} or more, but {len(usable)} "
            f"of the {len(batch):,} given are that large; give more users"
        )
    if len(usable) < len(batch):
        warn(
            f"exposure leaves out {len(batch) - len(usable):,} of {len(batch):,} sets, which have "
            f"fewer than {plural(least, 'item')}",
            UserWarning,
        )
    found = Split(usable, random).exposure(mechanism, random)
    if found is None:
        raise BadValueError(
            f"no attack is known for {type(scheme).__name__}: exposure is measured for MinHash "
            f"symbols, and for filters in which each item sets one bit; go by scheme.guarantee"
        )
    return found


class Split:
    """Users in two halves: one shows what is popular, and the other is attacked."""

    def __init__(self, sets: Sets, random: np.random.Generator, effort: Effort = FULL) -> None:
        self._effort = effort
        order = random.permutation(len(sets))
        half = len(sets) // 2
        self._targets = sets[order[half : half + _MAX_TARGETS]]
        self._catalogue = _catalogue(sets, sets[order[:half]], effort.items, random)

    def exposure(self, mechanism: Mechanism, random: np.random.Generator) -> Exposure | None:
        """Sketch the targets and attack them. None if no attack fits the mechanism."""
        effort = self._effort
        positions = effort.filter_bits if mechanism.item_hashes is None else effort.minhash_symbols
        targets = self._targets[: max(positions // mechanism.length, effort.min_targets)]
        keys = self._catalogue.keys
        attack = attack_on(mechanism, targets)
        if attack is None:
            return None
        symbols = mechanism.hasher()(targets, slice(0, len(targets)))
        seen = mechanism.perturb(symbols, NoiseSource.insecure(int(random.integers(1 << 53)), 0))
        popular = np.tile(keys[:GUESSES], (len(targets), 1))
        return Exposure(
            precision=_share_held(targets, keys[attack(self._catalogue, seen)]),
            baseline=_share_held(targets, popular),
        )


def _catalogue(everyone: Sets, known: Sets, most: int, random: np.random.Generator) -> Catalogue:
    """All items that anyone holds, by their popularity among the ``known`` users."""
    keys, _ = np.unique(everyone.item_keys[: everyone.offsets[-1]], return_counts=True)
    held, holders = np.unique(known.item_keys, return_counts=True)
    counts = np.zeros(len(keys), np.int64)
    counts[np.searchsorted(keys, held)] = holders
    shares = (counts + _PSEUDOCOUNT) / (len(known) + 2 * _PSEUDOCOUNT)
    order = np.lexsort((random.random(len(keys)), -counts))
    listed, unlisted = order[:most], order[most:]
    return Catalogue(keys[listed].astype(np.int64), shares[listed], float(shares[unlisted].sum()))


def _share_held(sets: Sets, guesses: NDArray[np.int64]) -> float:
    """The share of the guesses, a row of keys for each set, that are in their set."""
    right = 0
    for column in guesses.T:
        right += int(np.count_nonzero(np.repeat(column, sets.sizes) == sets.item_keys))
    return right / guesses.size
