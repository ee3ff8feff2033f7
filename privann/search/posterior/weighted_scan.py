"""The rows whose set bits weigh most under each query's weights."""

from typing import Any

import numpy as np
from numpy import float32 as f32
from numpy.typing import NDArray

from privann.search.engines.sliced_search import Criterion
from privann.search.engines.sum_rows import row_scan
from privann.search.engines.sum_slices import sliced_scan
from privann.search.engines.sums import best_by_sums
from privann.search.posterior.popularity import Singles
from privann.search.ranking import Rows, Scoring
from privann.support.jit import helper, kernel

_WEIGHT_BITS = 4


def heaviest(
    scoring: Scoring, posterior: Singles, densities: Singles, depth: int, keep_layout: bool
) -> Rows:
    """For each query, the ``depth`` rows whose sketches best match its posterior bits."""
    num_bits = len(densities) - 1
    weights = _whole_weights(posterior, num_bits)
    places = np.arange(_WEIGHT_BITS, dtype=np.uint8)[::-1, None]
    levels = np.packbits(weights[:, None] >> places & 1, axis=2, bitorder="little")
    mean_weights = weights.sum(axis=1) / num_bits
    own_densities = np.maximum(posterior.sum(axis=1) / num_bits, 0)
    criterion = Criterion(
        weights=levels.view(np.uint64),
        facts=np.stack([mean_weights, own_densities], axis=1).astype(np.float32),
        constants=densities,
        scan_rows=scan_rows,
        scan_segment=scan_segment,
    )
    return best_by_sums(scoring, criterion, depth, keep_layout)


def _whole_weights(posterior: Singles, num_bits: int) -> NDArray[np.uint8]:
    """Each query's chances stretched over 0 … 15. Merits are centred, so only differences count."""
    above = np.maximum(posterior - posterior[:, :num_bits].min(axis=1, keepdims=True), 0)
    span = np.maximum(above.max(axis=1, keepdims=True), 1e-9)
    return np.rint(above / span * (2**_WEIGHT_BITS - 1)).astype(np.uint8)


@helper
def _merit(rule: Any, q: int, ones: int, weight: int) -> float:
    """The weight of a row's set bits beyond chance, over the two users' sizes together."""
    facts, densities = rule
    beyond_chance = f32(weight) - facts[q, 0] * f32(ones)
    return float(beyond_chance / (facts[q, 1] + densities[np.uint64(ones)]))


_scan_rows, _scan_segment = row_scan(_merit), sliced_scan(_merit)


@kernel
def scan_rows(*arguments: Any) -> None:
    _scan_rows(*arguments)


@kernel
def scan_segment(*arguments: Any) -> None:
    _scan_segment(*arguments)
