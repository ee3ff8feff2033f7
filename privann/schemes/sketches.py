"""Pickles of sketches and indices from release 0.2 look for ``Sketches`` here."""

from privann.schemes.scheme import Sketches as Sketches
