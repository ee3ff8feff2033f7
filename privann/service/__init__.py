"""An HTTP service that takes reports and answers searches. Needs the extra ``serve``.

docs/service.md is its manual. Names are imported on first use: signing a token loads no FAISS.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from privann.support.errors import MissingPackageError

if _missing := [name for name in ("fastapi", "uvicorn", "jwt") if find_spec(name) is None]:
    raise MissingPackageError(
        f"the service needs FastAPI, uvicorn and PyJWT, but {_missing[0]} is not installed; "
        f'run `pip install "privann[serve]"`, or in a clone `pip install ".[serve]"`'
    )

if TYPE_CHECKING:
    from privann.service.app import create_app
    from privann.service.core import Service

_HOMES = {"Service": "core", "create_app": "app"}

__all__ = ["Service", "create_app"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'privann.service' has no attribute {name!r}")
    return getattr(import_module(f"privann.service.{_HOMES[name]}"), name)
