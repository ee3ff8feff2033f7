"""Reading users' files into ``Sets``. docs/inputs.md states the rules.

``detect`` looks at a sample and returns a frozen ``Description``. ``formats`` follows a description
and guesses nothing. Neither imports the other; both see files through ``sources``.
"""

from privann.readers.formats.ann_benchmarks import read_ann_benchmarks
from privann.readers.reading import read_described, read_sets

__all__ = ["read_ann_benchmarks", "read_described", "read_sets"]
