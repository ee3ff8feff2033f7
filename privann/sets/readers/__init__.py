"""Reading users' files into ``Sets``. docs/inputs.md states the rules."""

from privann.sets.readers.ann_benchmarks import read_ann_benchmarks
from privann.sets.readers.reading import read_described, read_sets

__all__ = ["read_ann_benchmarks", "read_described", "read_sets"]
