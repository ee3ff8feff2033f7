"""Guessing users' items from their sketches, by Bayes' rule item by item.

The prior is each item's share of holders. The evidence is the sketch under the public seed, and all
other items count as held independently. There is an attack for each way of hashing; the noise
enters only through ``Mechanism.log_likelihood``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Floats
from privann.schemes.mechanism import ItemHashes, Mechanism
from privann.sets.batch import Sets
from privann.sets.ids import Ids
from privann.support.threads import spans

GUESSES = 10

_BLOCK_CELLS = 1 << 22
_CHECKED_SETS = 16
_LEAST_LIKELIHOOD = 1e-12  # a sketch without noise may contradict the model of the items
_DEEPEST = 8.0  # a MinHash position tells next to nothing of items behind this many expected ones

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Catalogue:
    """What the attacker knows of the items.

    Attributes:
        keys: the items that may be guessed, the most popular first.
        shares: the share of users who hold each.
        unlisted: how many other items a user is expected to hold.
    """

    keys: NDArray[np.int64]
    shares: Floats
    unlisted: float


# From noisy values, one sketch a row, to each user's guesses as rows of the catalogue.
Attack = Callable[[Catalogue, NDArray[Any]], Rows]


def attack_on(mechanism: Mechanism, sets: Sets) -> Attack | None:
    """The attack whose model of the hashing gives the true symbols of some of these sets."""
    some = sets[np.flatnonzero(sets.sizes)[:_CHECKED_SETS]]
    symbols = mechanism.hasher()(some, slice(0, len(some)))
    members = np.split(some.item_keys.astype(np.int64), some.offsets[1:-1])
    hashes = mechanism.item_hashes
    if hashes is not None:
        for position in {0, mechanism.length - 1}:
            of_items = (hashes(keys, position) for keys in members)
            least = [buckets[values.argmin()] for values, buckets in of_items]
            if not np.array_equal(least, symbols[:, position]):
                return None
        return partial(_guess_from_minima, mechanism, hashes)
    for keys, row in zip(members, symbols, strict=True):
        places, filled = _places(mechanism, keys), np.zeros_like(row)
        filled[places] = 1
        if (places < 0).any() or not np.array_equal(filled, row):
            return None
    return partial(_guess_from_filter, mechanism)


def _places(mechanism: Mechanism, keys: NDArray[np.int64]) -> Rows:
    """The bit that each item sets when it is alone, or −1 if it does not set just one."""
    hasher, places = mechanism.hasher(), np.empty(len(keys), np.intp)
    alone = Sets(Ids(np.arange(len(keys))), np.arange(len(keys) + 1), keys)
    for rows in spans(len(keys), _BLOCK_CELLS // mechanism.length):
        bits = hasher(alone, rows)
        first, each = bits.argmax(axis=1), np.arange(len(bits))
        places[rows] = np.where(bits[each, first] == 1, first, -1)
        bits[each, first] = 0
        places[rows][bits.any(axis=1)] = -1
    return places


def _likelihoods(mechanism: Mechanism, seen: NDArray[Any], buckets: int) -> Floats:
    """P(seen | symbol) over its highest value, as symbols × users × positions."""
    logs = np.array(
        [mechanism.log_likelihood(np.full(seen.shape, b, np.uint8), seen) for b in range(buckets)]
    )
    return np.maximum(np.exp(logs - logs.max(axis=0)), _LEAST_LIKELIHOOD)


def _highest(scores: Floats) -> Rows:
    """The columns of each row's highest scores, in no order."""
    count = min(GUESSES, scores.shape[1])
    return np.argpartition(scores, -count, axis=1)[:, -count:]


def _guess_from_filter(mechanism: Mechanism, catalogue: Catalogue, seen: NDArray[Any]) -> Rows:
    """P(item | sketch) = share · P(seen | bit set) / P(seen), at the item's bit."""
    bits, shares = mechanism.length, catalogue.shares
    places = _places(mechanism, catalogue.keys)
    empty = np.exp(np.bincount(places, np.log1p(-shares), bits) - catalogue.unlisted / bits)
    # All items of a bit get the same factor, so only its ten most popular can be guessed.
    by_bit = np.argsort(places, kind="stable")
    rank_in_bit = np.arange(len(places)) - np.searchsorted(places[by_bit], places[by_bit])
    candidates = by_bit[rank_in_bit < GUESSES]

    guesses = []
    for users in spans(len(seen), _BLOCK_CELLS // max(bits, len(candidates))):
        if_empty, if_set = _likelihoods(mechanism, seen[users], 2)
        factors = if_set / (empty * if_empty + (1 - empty) * if_set)
        guesses.append(candidates[_highest(factors[:, places[candidates]] * shares[candidates])])
    return np.concatenate(guesses)


def _guess_from_minima(
    mechanism: Mechanism, hashes: ItemHashes, catalogue: Catalogue, seen: NDArray[Any]
) -> Rows:
    """The odds of each item, times the likelihood ratio of every position."""
    from privann.evaluation.kernels import weigh_position

    shares, buckets = catalogue.shares, mechanism.codec.buckets
    between = catalogue.unlisted / len(shares)
    expected, gap = between - np.log1p(-shares), -np.expm1(-between)

    guesses = []
    for users in spans(len(seen), _BLOCK_CELLS // max(len(shares), buckets * mechanism.length)):
        likelihoods = _likelihoods(mechanism, seen[users], buckets)
        likelihoods = np.concatenate([likelihoods, likelihoods.mean(axis=0, keepdims=True)])
        odds = np.repeat((shares / (1 - shares))[:, None], likelihoods.shape[1], axis=1)
        for position in range(mechanism.length):
            values, symbols = hashes(catalogue.keys, position)
            order = np.argsort(values)
            order = order[: np.searchsorted(expected[order].cumsum(), _DEEPEST) + 1]
            here = np.ascontiguousarray(likelihoods[:, :, position])
            weigh_position(odds, here, order, symbols[order], shares[order], gap)
        guesses.append(_highest(np.ascontiguousarray(odds.T)))
    return np.concatenate(guesses)
