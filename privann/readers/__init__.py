"""Reading users' files into ``Sets``. docs/inputs.md states the rules."""

from privann.readers.ann_benchmarks import read_ann_benchmarks
from privann.readers.reading import read_described, read_sets

__all__ = ["read_ann_benchmarks", "read_described", "read_sets"]
