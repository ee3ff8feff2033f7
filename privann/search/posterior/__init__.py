"""Ranking by the similarity that two sketches lead one to expect, given all the others.

docs/posterior.md describes the model.
"""

from privann.search.posterior.prior import Prior
from privann.search.posterior.sample import Sample

__all__ = ["Prior", "Sample"]
