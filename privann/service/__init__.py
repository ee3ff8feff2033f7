"""An HTTP service that takes reports and answers searches. Needs the extra ``serve``.

docs/service.md is its manual, and ``__init__.pyi`` lists the exports. Each is imported on first
use, so signing a token loads no FAISS.
"""

from importlib.util import find_spec

import lazy_loader

from privann.support.errors import MissingPackageError

_NEEDED = ("fastapi", "uvicorn", "jwt", "prometheus_client")

if _missing := [name for name in _NEEDED if find_spec(name) is None]:
    raise MissingPackageError(
        f"the service needs the extra serve, but {_missing[0]} is not installed; "
        f'in a clone of privann, run `pip install ".[serve]"`'
    )

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
