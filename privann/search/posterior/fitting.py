"""Learning the model from a sample. What is chosen or calibrated is judged on held-out users."""

from functools import cache
from typing import NamedTuple

import numpy as np

from privann.schemes.estimator import Floats, Vectors
from privann.search.posterior.beliefs import Beliefs, Marginals
from privann.search.posterior.channels import unpacked
from privann.search.posterior.copula import Copula
from privann.search.posterior.em import Chain, TrainingSet, mixtures_of
from privann.search.posterior.link import Calibration, Link
from privann.search.posterior.mixtures import COLUMNS, MAX_VALUES, Mixtures
from privann.search.posterior.model import Model
from privann.search.posterior.popularity import Popularity
from privann.search.posterior.similarities import Similarity
from privann.search.posterior.sizes import Singles
from privann.support.threads import map_threads

_MAX_HELD_OUT_BITS = 1 << 20
_MAX_TRIAL_BITS = 1 << 23  # in a larger sample the setting matters little, and trials take long
_MAX_MIXTURES = 16
_USERS_PER_COMPONENT = 8
_COMPONENTS = (4, 8, 16, 32, 64, 128)
_FIRST_COMPONENTS = 32
_SHRINKAGES = (0.6, 1.25, 2.5, 5.0, 10.0, 20.0)
_FIRST_SHRINKAGE = 2.5
_TRIAL_MIXTURES = 4
_LARGE_COLUMNS = 2 * COLUMNS
_LARGE_PASSES = 12  # each renews the effects several times
_PASSES = 14
_LAST_PASSES = 3


class Setting(NamedTuple):
    components: int  # in each mixture
    shrinkage: float  # each component counts this many average users beside its own


class Verdict(NamedTuple):
    """What the held-out users say of some mixtures."""

    link: Link
    chances: Singles
    gains: Floats  # for each user, the log-likelihood of their bits beyond popularity's


def fit_model(similarity: Similarity, sample: Vectors, population: int, threads: int) -> Model:
    """The sample must be in an order that has nothing to do with its content."""
    channel = similarity.channel
    bits = channel.bits(sample)
    popularity = Popularity.fit(bits, similarity.densities(bits), channel.flip)
    training = len(bits) - min(len(bits) // 5, _MAX_HELD_OUT_BITS // channel.num_bits)
    counts = [
        count
        for count in _COMPONENTS
        if count * _USERS_PER_COMPONENT <= training and _columns(count, channel.num_bits) >= count
    ]
    if counts:
        fitter = _Fitter(TrainingSet(bits, popularity, channel.flip), training, threads)
        chains = fitter.best_chains(counts)
        verdict = fitter.judged(chains)
        # Components that are not there blur the ranking.
        if _exceeds_luck(verdict.gains, 1):
            held_out = Beliefs.of(verdict.chances, channel.evidence(sample[training:], noisy=True))
            copula = Copula.fit(held_out, population, threads, beside_mixtures=True)
            marginals = Marginals(popularity, (fitter.finished(chains), verdict.link))
            return Model(similarity, marginals, copula)
    marginals = Marginals(popularity)
    some = slice(_MAX_HELD_OUT_BITS // channel.num_bits)
    chances = marginals.chances(bits[some], channel.flip)
    beliefs = Beliefs.of(chances, channel.evidence(sample[some], noisy=True))
    copula = Copula.fit(beliefs, population, threads, beside_mixtures=False)
    return Model(similarity, marginals, copula)


def _columns(components: int, num_bits: int) -> int:
    """The components of all mixtures together. A query's cost grows with these times the bits."""
    room = min(512 if num_bits <= 512 else 256, MAX_VALUES // num_bits, _MAX_MIXTURES * components)
    tile = max(components, COLUMNS)
    return room // tile * tile


def _exceeds_luck(gains: Floats, errors: float) -> bool:
    return bool(gains.mean() > errors * gains.std() / len(gains) ** 0.5)


class _Fitter:
    """The first ``training`` users are learned from, and the others held out until the end."""

    def __init__(self, data: TrainingSet, training: int, threads: int) -> None:
        self._data = data
        self._training = training
        self._threads = threads
        self._num_bits = len(data.popularity.odds)
        self._held_out = data.bits[training:]
        self._seen = unpacked(self._held_out, self._num_bits)
        self._scales = data.popularity.scales(self._held_out, data.flip)
        self._odds = self._scales[:, None] * data.popularity.odds
        self._base_scores = self._log_scores(self._odds / (1 + self._odds))

    def best_chains(self, counts: list[int]) -> list[Chain]:
        if self._training * self._num_bits <= _MAX_TRIAL_BITS:
            return self._trained(self._best_setting(counts), MAX_VALUES)
        ample = [count for count in counts if 64 * count <= self._training and count <= COLUMNS]
        return self._trained(Setting(max(ample), _FIRST_SHRINKAGE), _LARGE_COLUMNS, _LARGE_PASSES)

    def _best_setting(self, counts: list[int]) -> Setting:
        @cache
        def gains(setting: Setting) -> Floats:
            return self.judged(
                self._trained(setting, _TRIAL_MIXTURES * max(setting.components, _FIRST_COMPONENTS))
            ).gains

        def merit(setting: Setting) -> float:
            return float(gains(setting).sum())

        def best_shrunk(setting: Setting) -> Setting:
            """Climb from the setting's own shrinkage to the nearest peak."""
            ladder = [setting._replace(shrinkage=each) for each in _SHRINKAGES]
            at = ladder.index(setting)
            for step in (-1, 1):
                while 0 <= at + step < len(ladder) and merit(ladder[at + step]) > merit(ladder[at]):
                    at += step
            return ladder[at]

        chosen = best_shrunk(Setting(min(_FIRST_COMPONENTS, counts[-1]), _FIRST_SHRINKAGE))
        for count in counts[counts.index(chosen.components) + 1 :]:
            more = best_shrunk(chosen._replace(components=count))
            # More components leave room for fewer mixtures, so they must win by more than luck.
            if not _exceeds_luck(gains(more) - gains(chosen), 1):
                break
            chosen = more
        return chosen

    def _trained(self, setting: Setting, most_columns: int, passes: int = _PASSES) -> list[Chain]:
        def run(seed: int) -> Chain:
            chain = Chain(self._data, setting.components, setting.shrinkage, seed)
            chain.run(self._training, passes)
            return chain

        columns = min(_columns(setting.components, self._num_bits), most_columns)
        return map_threads(run, range(columns // max(setting.components, COLUMNS)), self._threads)

    def judged(self, chains: list[Chain]) -> Verdict:
        popularity, flip = self._data.popularity, self._data.flip
        # Which components are passed over depends on every bit, and would pass for a prediction.
        effects = self._settled(chains).mean_effects(popularity, self._held_out, flip, slight=20)
        link = Calibration.of(effects, self._odds, self._seen, flip).link()
        chances = link.apply(effects, self._scales, popularity.odds)
        return Verdict(link, chances, self._log_scores(chances) - self._base_scores)

    def finished(self, chains: list[Chain]) -> Mixtures:
        """After some more passes with the held-out users, fewer where they add little."""
        users = len(self._data.bits)
        passes = _LAST_PASSES if 8 * len(self._held_out) > users else 1
        map_threads(lambda chain: chain.run(users, passes), chains, self._threads)
        return self._settled(chains)

    def _settled(self, chains: list[Chain]) -> Mixtures:
        return mixtures_of(self._data.bits, map_threads(Chain.settle, chains, self._threads))

    def _log_scores(self, chances: Singles) -> Floats:
        """For each held-out user, the log-likelihood of each bit given the others, summed."""
        flip = np.float32(self._data.flip)
        one = flip + (1 - 2 * flip) * chances
        return np.log(np.abs(one - (1 - self._seen)) + 1e-9).sum(axis=1, dtype=np.float64)
