"""Recall and exposure of a setting, as quickly as a plan needs them."""

from statistics import fmean

import numpy as np

from privann.evaluation.baselines import chance
from privann.evaluation.exposing import FULL, QUICK, Exposure, Split
from privann.evaluation.measures import answer_depth
from privann.evaluation.planning.crowds import chances_of_staying
from privann.evaluation.planning.population import Population
from privann.evaluation.trials import Trial, Way, rank_for, scored_directly
from privann.evaluation.truth import NEIGHBOURS
from privann.schemes.scheme import Scheme, mechanism_of, with_seed
from privann.support.threads import thread_count

SAMPLE_RUNS = 6

_GENERATED_RUNS = 2

Setting = tuple[str, float, int]  # the mechanism, ε and the length


class Simulation:
    """All settings are measured on the same seeds, so that their differences are not luck."""

    def __init__(self, population: Population, seed: int | None) -> None:
        self.population = population
        generated, truth = population.generated, population.truth
        self._seeds = np.random.SeedSequence(seed).spawn(
            _GENERATED_RUNS if generated else SAMPLE_RUNS
        )
        effort = QUICK if generated else FULL
        self._splits = [
            Split(truth.sets, np.random.default_rng(run.spawn(1)[0]), effort) for run in self._seeds
        ]
        self._recalls: dict[tuple[Setting, Way, int], float] = {}
        self._exposures: dict[Setting, Exposure | None] = {}
        crowding = (len(truth.sets) - 1) / (population.num_users - 1)
        self.chance = chance(truth).r10.mean * crowding

    def recall(self, scheme: Scheme, way: Way, rough: bool = False) -> float:
        """R@10 among the population's ``num_users``. A rough figure rests on one run."""
        way = Way(way.query_by, rank_for(scheme, way.rank))
        runs = len(self._seeds) // 2 if way.slow else len(self._seeds)
        keys = [(setting_of(scheme), way, run) for run in range(1 if rough else runs)]
        for run, key in enumerate(keys):
            if key not in self._recalls:
                self._recalls[key] = self._recall(scheme, way, run)
        return fmean(self._recalls[key] for key in keys)

    def exposure(self, scheme: Scheme) -> Exposure | None:
        """The mean over the seeds, or None if no attack is known."""
        setting = setting_of(scheme)
        if setting not in self._exposures:
            self._exposures[setting] = self._exposure(scheme)
        return self._exposures[setting]

    def _recall(self, scheme: Scheme, way: Way, run: int) -> float:
        truth, num_users = self.population.truth, self.population.num_users
        random = np.random.default_rng(self._seeds[run])
        if self.population.generated and not way.slow:
            answers = scored_directly(truth, scheme, way.query_by == "set", random)
            return float(chances_of_staying(truth, answers, NEIGHBOURS, num_users).mean())
        trial = Trial(truth, scheme, random, thread_count(None))
        depths = {way: NEIGHBOURS}
        if way.query_by == "shortlist" and self.population.extrapolated:
            depths[Way("sketch", way.rank)] = answer_depth(truth)  # it has to stay on the list too
        chances = [
            chances_of_staying(truth, answers, depths[step], num_users)
            for step, answers in trial.answers(list(depths)).items()
        ]
        return float(np.min(chances, axis=0).mean())

    def _exposure(self, scheme: Scheme) -> Exposure | None:
        attacks = []
        for run, split in zip(self._seeds, self._splits, strict=True):
            random = np.random.default_rng(run)
            fresh = with_seed(scheme, int(random.integers(1 << 53)))
            if (attack := split.exposure(mechanism_of(fresh), random)) is None:
                return None
            attacks.append(attack)
        return Exposure(
            precision=fmean(attack.precision for attack in attacks),
            baseline=fmean(attack.baseline for attack in attacks),
        )


def setting_of(scheme: Scheme) -> Setting:
    """What tells the schemes of one plan apart."""
    return scheme.mechanism, scheme.guarantee.epsilon, mechanism_of(scheme).length
