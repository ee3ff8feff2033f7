"""Calibration and accounting, as the paper's two private mechanisms share them."""

import math
from abc import abstractmethod
from functools import cached_property, lru_cache
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from privann.privacy.accounting import (
    PrivacyLoss,
    last_that_holds,
    paper_change_bound,
    position_change_probability,
)
from privann.privacy.guarantee import Guarantee, rounded_up
from privann.privacy.source import NoiseSource
from privann.schemes.base import MAX_EPSILON
from privann.schemes.estimator import Floats
from privann.schemes.lengths import best_length, ladder
from privann.schemes.minhash import MinHashScheme
from privann.support import checks
from privann.support.errors import BadValueError, warn

# Calibration leaves this share of δ unused, for about 0.01 % more noise. The result then passes on
# any other machine, and with outside accountants, which round losses up.
_HEADROOM = 2e-3
_MAX_ITEMS = 10**12


class Noise(Protocol):
    """Noise that is added to each position independently."""

    def __hash__(self) -> int: ...

    def apply(self, symbols: NDArray[np.uint8], source: NoiseSource) -> NDArray[Any]: ...

    def log_likelihood(self, symbols: NDArray[np.uint8], seen: NDArray[Any]) -> Floats: ...

    def loss(self) -> PrivacyLoss: ...


@lru_cache(maxsize=4096)
def _delta(noise: Noise, change_probability: float, positions: int, epsilon: float) -> float:
    # Cached because a benchmark or an audit makes the same scheme under many seeds.
    return noise.loss().with_probability(change_probability).delta(epsilon, positions)


class CalibratedMinHash(MinHashScheme):
    """MinHash with noise at every position. One number, the *level*, says how much."""

    epsilon: float
    delta: float
    min_size: int
    protected_items: int
    calibration: str
    _level: float

    _PARAMETERS = (
        *("epsilon", "delta", "min_size", "num_hashes"),
        *("buckets", "protected_items", "calibration", "seed"),
    )

    def __init__(
        self,
        *,
        epsilon: float,
        delta: float = 1e-4,
        min_size: int,
        num_hashes: int | None = None,
        buckets: int = 2,
        protected_items: int = 1,
        calibration: str = "exact",
        seed: int | None = None,
    ) -> None:
        given = {
            **{"epsilon": epsilon, "delta": delta, "min_size": min_size, "buckets": buckets},
            **{"protected_items": protected_items, "calibration": calibration, "seed": seed},
        }

        def error_at(length: int) -> float:
            trial = self._uncalibrated(**given, num_hashes=length)
            trial._set(_level=trial._calibrate(digits=3))
            return trial._expected_error(min_size)

        if num_hashes is None:
            num_hashes = best_length(error_at, ladder(8, 4096))
        self._set(**vars(self._uncalibrated(**given, num_hashes=num_hashes)))
        self._adopt(self._calibrate())

    @abstractmethod
    def _noise_at(self, level: float) -> Noise: ...

    @abstractmethod
    def _paper_level(self, change_bound: float) -> float:
        """The level that the paper derives from L."""

    @abstractmethod
    def _level_range(self) -> tuple[float, float]:
        """Where the search for the least noise starts (with plenty), and where it must end."""

    @property
    @abstractmethod
    def _position_worst_case(self) -> float:
        """The largest loss that one position can have."""

    @cached_property
    def guarantee(self) -> Guarantee:
        worst_case = self.num_hashes * self._position_worst_case
        delta, advantage = (self._delta_at(self._level, at) for at in (self.epsilon, 0.0))
        return Guarantee(self.epsilon, delta, advantage, worst_case)

    @property
    def _smallest_set(self) -> int:
        return self.min_size

    def _perturb(self, symbols: NDArray[np.uint8], source: NoiseSource) -> NDArray[Any]:
        return self._noise.apply(symbols, source)

    def _log_likelihood(self, symbols: NDArray[np.uint8], seen: NDArray[Any]) -> Floats:
        return self._noise.log_likelihood(symbols, seen)

    @cached_property
    def _noise(self) -> Any:
        return self._noise_at(self._level)

    @classmethod
    def _restore(cls, parameters: dict[str, Any], calibrated: dict[str, Any]) -> Self:
        scheme = cls._uncalibrated(**parameters)
        ((name, stored),) = calibrated.items()
        level = checks.real(name, stored, 0, 1e6)
        if scheme.calibration == "paper" and not math.isclose(level, scheme._calibrate()):
            raise BadValueError(
                f"the stored {name} of {level:g} is not what the paper's calibration gives for the "
                f"stated guarantee; do not use this file, and ask the curator for a correct one"
            )
        scheme._adopt(level)
        return scheme

    @classmethod
    def _uncalibrated(cls, **given: Any) -> Self:
        scheme = cls.__new__(cls)
        scheme._set(
            epsilon=checks.real("epsilon", given["epsilon"], 0, MAX_EPSILON),
            delta=checks.real("delta", given["delta"], 0, 1),
            calibration=checks.choice("calibration", given["calibration"], ("exact", "paper")),
        )
        for name in ("min_size", "protected_items"):
            scheme._set(**{name: checks.integer(name, given[name], 1, _MAX_ITEMS)})
        scheme._set_hashing(given["num_hashes"], given["buckets"], given["seed"])
        return scheme

    def _delta_at(self, level: float, epsilon: float) -> float:
        q = position_change_probability(self.buckets, self.protected_items, self.min_size)
        return _delta(self._noise_at(level), q, self.num_hashes, epsilon)

    def _calibrate(self, digits: int = 6) -> float:
        if self.calibration == "paper":
            shape = self.num_hashes, self.buckets, self.protected_items, self.min_size
            return self._paper_level(paper_change_bound(*shape, self.delta))
        level = last_that_holds(
            lambda level: self._delta_at(level, self.epsilon) <= self.delta * (1 - _HEADROOM),
            *self._level_range(),
            digits,
        )
        if level is None:
            raise BadValueError(
                f"epsilon={self.epsilon:g} and delta={self.delta:g} would leave only noise in "
                f"{self.num_hashes} hashes; raise epsilon or delta, or lower num_hashes"
            )
        return level

    def _adopt(self, level: float) -> None:
        """Take this level of noise, once the accounting has confirmed it."""
        self._set(_level=level)
        if self.guarantee.delta <= self.delta:
            return
        shortfall = (
            f"gives a true δ of {rounded_up(self.guarantee.delta)} at ε = {self.epsilon:g}, "
            f"above the stated {self.delta:g}"
        )
        if self.calibration == "exact":
            raise BadValueError(
                f"the stored noise ({self._CALIBRATED[0]} = {level:g}) does not give the stated "
                f"guarantee: it {shortfall}; do not use this file, and ask the curator for a "
                f"correct one"
            )
        warn(f'the paper\'s calibration {shortfall}; use calibration="exact"')
