"""Fitting the mixtures by expectation-maximisation (Dempster, Laird and Rubin, 1977)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from privann.schemes.estimator import Vectors, popcounts
from privann.search.posterior.mixtures import (
    PROFILE_RANGE,
    Ensemble,
    Singles,
    log_likelihoods,
    seen_chances,
)
from privann.search.posterior.sizes import by_level, scales_of
from privann.support.jit import helper, kernel
from privann.support.threads import spans

_ONE = np.float32(1)
_BLOCK_BITS = 1 << 20
_FEWEST_USERS = 8  # the profile of fewer would be little else than their sketches
_POPULARITY_STEPS = 15
_EM_STEPS = 16


class Setting(NamedTuple):
    components: int  # in each mixture
    shrinkage: float  # each component counts this many average users beside its own


class _Tally(NamedTuple):
    """The users on one level of size, summed by component."""

    level: float
    users: Singles  # by component
    ones: Singles  # components × bits


class Trainer:
    """Sketches to learn from. They stay packed, and are unpacked a block at a time."""

    def __init__(self, vectors: Vectors, densities: Singles, flip: float) -> None:
        self.vectors, self.densities, self.flip = vectors, densities, flip
        self.num_bits = len(densities) - 1
        scales = scales_of(densities[popcounts(vectors)])
        self._levels = by_level(scales)
        self._typical = float(np.median(scales))
        self._popularity = self._fit_popularity()

    def fit(self, setting: Setting, mixtures: int) -> Ensemble:
        """Mixtures from different random starts, side by side in the same matrix products."""
        users, shape = len(self.vectors), (mixtures, setting.components)
        profiles = np.repeat(self._popularity, mixtures * setting.components, axis=0)
        starts = np.random.default_rng(0).integers(setting.components, size=(users, mixtures, 1))
        shares = (starts == np.arange(setting.components)).astype(np.float32)
        for step in range(_EM_STEPS if setting.components > 1 else 0):
            tallies = self._tallies(shares.reshape(users, -1))
            for _ in range(2):
                profiles, variance = self._improve(
                    profiles, tallies, self._popularity, setting.shrinkage
                )
            if step < _EM_STEPS - 1:
                self._reassign(shares, profiles, variance)
        return Ensemble(self.densities, profiles.reshape(*shape, -1), _weights(shares))

    def _fit_popularity(self) -> Singles:
        """The profile of all users, shrunk toward a flat one by as much as noise explains of it."""
        profile = flat = np.ones((1, self.num_bits), np.float32)
        if len(self.vectors) < _FEWEST_USERS:
            return flat
        tallies = self._tallies(np.ones((len(self.vectors), 1), np.float32))
        slope, information = self._slope_and_information(flat, tallies)
        noise, density = float(information.mean()), self._typical / (1 + self._typical)
        excess = float(slope.var()) - noise
        if excess <= 0:
            return flat
        # The beta distribution whose log-odds have the variance that noise leaves unexplained.
        shrinkage = max(noise**2 / excess / (density * (1 - density)), 1.0)
        for _ in range(_POPULARITY_STEPS):
            profile, _ = self._improve(profile, tallies, flat, shrinkage)
        return profile

    def _blocks(self, rows: NDArray[np.intp]) -> Iterator[tuple[NDArray[np.intp], Singles]]:
        for some in spans(len(rows), _BLOCK_BITS // self.num_bits):
            bits = np.unpackbits(self.vectors[rows[some]], 1, self.num_bits, bitorder="little")
            yield rows[some], bits.astype(np.float32)

    def _tallies(self, shares: Singles) -> list[_Tally]:
        tallies = []
        for level, rows in self._levels:
            ones = np.zeros((shares.shape[1], self.num_bits), np.float32)
            for some, bits in self._blocks(rows):
                ones += shares[some].T @ bits
            tallies.append(_Tally(level, shares[rows].sum(axis=0), ones))
        return tallies

    def _slope_and_information(self, profiles: Singles, tallies: list[_Tally]) -> Singles:
        """The score and the Fisher information of each log-odds."""
        sums = np.zeros((2, *profiles.shape), np.float32)
        for level, users, ones in tallies:
            _add_evidence(profiles, np.float32(level), np.float32(self.flip), users, ones, sums)
        return sums

    def _improve(
        self, profiles: Singles, tallies: list[_Tally], target: Singles, shrinkage: float
    ) -> tuple[Singles, Singles]:
        """A step of Fisher scoring under a beta prior, and the variance of each log-odds."""
        slope, information = self._slope_and_information(profiles, tallies)
        chance, aim = (self._typical * p / (1 + self._typical * p) for p in (profiles, target))
        variance = 1 / (information + shrinkage * np.maximum(chance * (1 - chance), 1e-12))
        step = (slope + shrinkage * (aim - chance)) * variance
        return np.clip(profiles * np.clip(1 + step, 0.2, 5), *PROFILE_RANGE), variance

    def _reassign(self, shares: Singles, profiles: Singles, variance: Singles) -> None:
        """Weigh each user's components anew, as if the profiles had been fitted without that user.

        A profile has far more bits than users, so it always fits its own users best. Without the
        correction, which is the first-order effect of leaving one out, they would never move.
        """
        log_weights = np.log(_weights(shares))
        factors = np.empty((4, *profiles.shape), np.float32)
        for level, rows in self._levels:
            _fill_factors(profiles, np.float32(level), np.float32(self.flip), variance, factors)
            gains, blank = log_likelihoods(factors[0], factors[1])
            own_gains, own_blank = log_likelihoods(factors[2], factors[3])
            for some, bits in self._blocks(rows):
                old = shares[some]
                logs = (bits @ gains + blank).reshape(old.shape) + log_weights
                logs -= old * (bits @ own_gains + own_blank).reshape(old.shape)
                # The floor keeps subnormal numbers, which are slow, out of the products.
                new = np.exp(np.maximum(logs - logs.max(axis=2, keepdims=True), -25))
                shares[some] = new / new.sum(axis=2, keepdims=True)


def _weights(shares: Singles) -> Singles:
    users = shares.sum(axis=0) + 1
    return users / users.sum(axis=1, keepdims=True)


_seen_chances = helper(seen_chances)


@helper
def _response(odds: np.float32, flip: np.float32) -> np.float32:
    """How fast the chance of seeing a 1 rises with the log-odds of the true bit."""
    clear = _ONE / (_ONE + odds)
    return (_ONE - flip - flip) * odds * clear * clear


@kernel
def _add_evidence(
    profiles: Singles,
    level: np.float32,
    flip: np.float32,
    users: Singles,
    ones: Singles,
    sums: Singles,
) -> None:
    for component in range(len(profiles)):
        count = users[component]
        for bit in range(profiles.shape[1]):
            odds = level * profiles[component, bit]
            (one, zero), response = _seen_chances(odds, flip), _response(odds, flip)
            weight = response / (one * zero)
            sums[0, component, bit] += weight * (ones[component, bit] - count * one)
            sums[1, component, bit] += weight * response * count


@kernel
def _fill_factors(
    profiles: Singles, level: np.float32, flip: np.float32, variance: Singles, out: Singles
) -> None:
    """The chances of a 1 and a 0, and the factors by which a user's own bit has raised them."""
    for component in range(len(profiles)):
        for bit in range(profiles.shape[1]):
            odds = level * profiles[component, bit]
            (one, zero), response = _seen_chances(odds, flip), _response(odds, flip)
            leverage = response * response * variance[component, bit]
            out[0, component, bit], out[1, component, bit] = one, zero
            out[2, component, bit] = _ONE + leverage / (one * one)
            out[3, component, bit] = _ONE + leverage / (zero * zero)
