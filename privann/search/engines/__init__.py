"""The engines. Each proposes candidates among which a query's best k are sure to be.

``choice.py`` declares what an engine offers, and picks one. ``simd.py`` and ``heaps.py`` serve the
two that are compiled with Numba.
"""
