"""Fitting the mixtures by incremental expectation-maximisation (Neal and Hinton, 1998)."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors, popcounts
from privann.search.posterior import mixture_kernels as kernels
from privann.search.posterior.mixtures import (
    COLUMNS,
    Mixtures,
    aligned_zeros,
    digests_of,
    table_of,
)
from privann.search.posterior.popularity import Baseline, Popularity
from privann.search.posterior.sizes import Singles
from privann.support.threads import spans

_LEAST_BLOCK = 4096  # users for each level of size, so that making tables takes little of the time


class Settled(NamedTuple):
    """The fields of ``Mixtures`` for one chain, with the members in the order of the sample."""

    effects: Singles
    precisions: Singles
    weights: Singles
    assignments: NDArray[np.uint8]


class _Tally(NamedTuple):
    """Sums over a block of users. The first two are tiles × bits × 64."""

    scores: Singles
    information: Singles
    users: Singles  # mixtures × components


class TrainingSet:
    """Sketches in the form that the kernels read."""

    def __init__(self, bits: Vectors, popularity: Popularity, flip: float) -> None:
        self.bits = bits
        self.flip = flip
        self.popularity = popularity
        self.starts = np.concatenate([[0], np.cumsum(popcounts(bits))])
        self.positions = np.empty(self.starts[-1], np.uint16)
        kernels.list_all_ones(bits.view(np.uint64), self.positions)
        self._levels = [
            (popularity.baseline(level, flip), users)
            for level, users in popularity.levels(bits, flip)
        ]

    def blocks(self, count: int) -> list[slice]:
        """The first so many users, in the parts after each of which the effects are renewed."""
        parts = max(count // int(_LEAST_BLOCK * len(self._levels) ** 0.5), 1)
        return spans(count, -(-count // parts))

    def levels(self, block: slice) -> Iterator[tuple[Baseline, NDArray[np.intp]]]:
        for baseline, users in self._levels:
            first, stop = np.searchsorted(users, [block.start, block.stop])
            if first < stop:
                yield baseline, users[first:stop]


class Chain:
    """Mixtures that fill a whole number of tiles, on their way from one random start."""

    def __init__(self, data: TrainingSet, components: int, shrinkage: float, seed: int) -> None:
        self._data = data
        self._components = components
        self._random = np.random.default_rng(seed)
        self._columns = max(components, COLUMNS)
        self._shares = aligned_zeros(len(data.bits), self._columns)
        self._users = 0
        # A beta prior that counts as this many users of typical size, with the popular bits.
        noiseless = data.popularity.baseline(data.popularity.typical, 0.0)
        self._prior_precision = shrinkage * noiseless.response[:, None]

    def run(self, users: int, passes: int) -> None:
        """Learn from the first so many users, who are no fewer than before."""
        if not self._users:
            shares = self._by_mixture(slice(users))
            starts = self._random.integers(self._components, size=shares.shape[:2])
            np.put_along_axis(shares, starts[:, :, None], 1, axis=2)
        self._users = users
        blocks = self._data.blocks(users)
        tallies = [self._tally(block) for block in blocks]
        for later_passes in reversed(range(passes)):
            for number, block in enumerate(blocks):
                self._reassign(block, tallies)
                if later_passes or block != blocks[-1]:
                    tallies[number] = self._tally(block)

    def settle(self) -> Settled:
        """Draw one component of each mixture for each user, and fit the effects to those.

        Leaving a user out takes their shares, and a draw is far less to store than those.
        """
        everyone = slice(0, self._users)
        shares = self._by_mixture(everyone)
        drawn = np.empty(shares.shape[:2], np.uint8)
        kernels.draw(shares, self._random.random(drawn.shape), drawn)
        effects, precisions, weights = self._estimates([self._tally(everyone)])
        shape = (*weights.shape, -1)
        return Settled(
            effects=effects.transpose(0, 2, 1).reshape(shape),
            precisions=precisions.transpose(0, 2, 1).reshape(shape),
            weights=weights,
            assignments=drawn,
        )

    def _by_mixture(self, block: slice) -> Singles:
        shares = self._shares[block]
        return shares.reshape(len(shares), -1, self._components)

    def _tally(self, block: slice) -> _Tally:
        data = self._data
        shape = (self._columns // COLUMNS, len(self._prior_precision), COLUMNS)
        scores, information = aligned_zeros(2, *shape)
        for tile in range(len(scores)):
            for baseline, users in data.levels(block):
                kernels.tally(
                    data.starts,
                    data.positions,
                    users,
                    self._shares,
                    tile * COLUMNS,
                    baseline.one,
                    baseline.weight,
                    baseline.response,
                    scores[tile],
                    information[tile],
                )
        return _Tally(scores, information, self._by_mixture(block).sum(axis=0))

    def _estimates(self, tallies: Sequence[_Tally]) -> tuple[Singles, Singles, Singles]:
        """Effects and precisions, by tile, and the components' weights."""
        scores, information, users = (reduce(np.add, each) for each in zip(*tallies, strict=True))
        precisions = information + self._prior_precision
        return scores / precisions, precisions, (users + 1) / (users + 1).sum(axis=1, keepdims=True)

    def _reassign(self, block: slice, tallies: Sequence[_Tally]) -> None:
        """Weigh each user's components anew, as if they had been fitted without that user.

        A component has far more bits than users, so it always fits its own users best. If they
        were not left out, they would never move.
        """
        data = self._data
        effects, precisions, weights = self._estimates(tallies)
        for tile, log_weights in enumerate(np.log(weights).reshape(-1, COLUMNS)):
            for baseline, users in data.levels(block):
                gains, blanks = table_of(effects[tile], precisions[tile], baseline, data.flip)
                blanks[0] += log_weights
                kernels.leave_out(
                    data.starts,
                    data.positions,
                    users,
                    baseline.one,
                    gains,
                    blanks,
                    self._shares,
                    tile * COLUMNS,
                )
        kernels.normalise(self._by_mixture(block))


def mixtures_of(bits: Vectors, parts: Sequence[Settled]) -> Mixtures:
    effects, precisions, weights, drawn = zip(*parts, strict=True)
    digests = digests_of(bits[: len(drawn[0])])
    order = np.argsort(digests, kind="stable")
    return Mixtures(
        np.ascontiguousarray(np.concatenate(effects)),
        np.ascontiguousarray(np.concatenate(precisions)),
        np.concatenate(weights),
        digests[order],
        np.concatenate(drawn, axis=1)[order],
    )
