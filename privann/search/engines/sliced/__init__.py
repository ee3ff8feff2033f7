"""The bit-sliced engine, which reads only the columns that a query has set.

``engine.py`` says what a mechanism looks for, and ``sums.py`` runs that search. ``layout.py`` keeps
the rows by column, in ``segments.py``. ``kernels.py`` has the scans, and ``adders.py`` their vector
code.
"""
