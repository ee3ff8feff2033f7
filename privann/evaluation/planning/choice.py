"""The rule by which a plan chooses, on curves of recall and exposure against the length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from privann.schemes.scheme import Scheme

# Without a limit on exposure, the last fifth of the recall is left: it exposes the most.
RECOMMENDED_SHARE = 0.8
TIE = 0.01  # a difference in recall or exposure that a plan cannot measure

_CAUTIOUS_SHARE, _GENEROUS_SHARE = 0.5, 0.95
_LENGTHS_PER_DOUBLING = 16
_BYTE = 8


class Point(NamedTuple):
    """``scheme`` at another ``length``, and what to expect of that."""

    scheme: Scheme
    length: int
    recall: float
    exposure: float

    @property
    def epsilon(self) -> float:
        return self.scheme.guarantee.epsilon


@dataclass(frozen=True)
class Curve:
    """One mechanism at one ε: the lengths that were measured, shortest first."""

    measured: list[Point]

    @property
    def scheme(self) -> Scheme:
        return self.measured[0].scheme

    def nearest_measured(self, point: Point) -> Point:
        return min(self.measured, key=lambda known: abs(math.log(known.length / point.length)))

    def filled_in(self) -> list[Point]:
        """These points, and whole bytes between them, on straight lines in log length."""
        _, known, recalls, exposures = zip(*self.measured, strict=True)
        steps = math.ceil(_LENGTHS_PER_DOUBLING * math.log2(known[-1] / known[0]))
        between = _BYTE * np.rint(np.geomspace(known[0], known[-1], steps + 1) / _BYTE)
        lengths = np.union1d(known, between.clip(known[0], known[-1]))
        recall, exposure = (
            np.interp(np.log(lengths), np.log(known), values) for values in (recalls, exposures)
        )
        return [
            Point(self.scheme, int(length), *values)
            for length, *values in zip(lengths, recall.tolist(), exposure.tolist(), strict=True)
        ]


class Choice(NamedTuple):
    """The points to show, from cautious to generous, and the place of the recommended one."""

    shown: list[Point]
    place: int

    @property
    def recommended(self) -> Point:
        return self.shown[self.place]


def choose(curves: Sequence[Curve], max_exposure: float | None) -> Choice | None:
    """Under a limit, the highest recall. Without one, four fifths of it at the least exposure."""
    points = [point for curve in curves for point in curve.filled_in()]
    if max_exposure is not None:
        points = [point for point in points if point.exposure <= max_exposure]
    if not points:
        return None
    best = max(point.recall for point in points)
    cautious = _least_exposing(points, _CAUTIOUS_SHARE * best)
    middle = _least_exposing(points, RECOMMENDED_SHARE * best)
    if max_exposure is None:
        return Choice([cautious, middle, _least_exposing(points, _GENEROUS_SHARE * best)], place=1)
    return Choice([cautious, middle, _least_exposing(points, (1 - TIE) * best)], place=2)


def _least_exposing(points: list[Point], recall: float) -> Point:
    """Of the points that reach this recall. Where exposure cannot decide, the lower ε does."""
    enough = [point for point in points if point.recall >= recall]
    least = min(point.exposure for point in enough)
    tied = [point for point in enough if point.exposure <= least + TIE]
    return min(tied, key=lambda point: (point.epsilon, point.exposure, point.length))
