"""The two ways in which this package compiles with Numba.

Importing Numba takes longer than a small query, so modules that use this one are imported inside
the functions that need them. Kernels release the GIL and run on Python threads: Numba's own thread
pool would be a second OpenMP runtime beside that of FAISS.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a part of the kernels that call it."""
    return numba.njit(nogil=True, error_model="numpy")(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    compiled: Any = helper(function)
    with suppress(RuntimeError):  # there is no such folder
        compiled._cache = _CarefulCache(function)
    return compiled


class _CarefulCache(FunctionCache):
    """What ``cache=True`` installs, without three of its faults.

    Numba watches only the kernel's own file, and would keep an old helper after an upgrade. It lets
    a full disk or a damaged cache stop the program. And two processes that fill the cache at once
    can file one's code under the other's argument types.
    """

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        sources = b"".join(Path(name).read_bytes() for name in sorted(_sources_of(self._py_func)))
        return super()._index_key(signature, codegen), hashlib.sha256(sources).hexdigest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # noqa: BLE001 - unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None
        return found if found and tuple(found.signature.args) == tuple(signature) else None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, data)


def _sources_of(function: Callable[..., Any]) -> set[str]:
    """The file of a function, and those of all helpers and intrinsics that it can reach."""
    files, waiting = set(), [function.__globals__]
    while waiting:
        names = waiting.pop()
        if names["__file__"] not in files:
            files.add(names["__file__"])
            compiled = [v for v in names.values() if type(v).__module__.startswith("numba.")]
            waiting += [v.__wrapped__.__globals__ for v in compiled if hasattr(v, "__wrapped__")]
    return files
