"""Measuring what privacy costs, and checking what it promises.

``__init__.pyi`` lists the exports. Each is imported on first use, so an audit loads no FAISS and a
benchmark no Matplotlib.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
