"""Keeping compiled kernels on disk. All that relies on Numba's internals is in this file."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_LOADS_WITH_RUNTIME_ALONE = {(0, 68)}


class CarefulCache(FunctionCache):
    """What ``cache=True`` installs, without three of its faults.

    Numba watches only the kernel's own file, and would keep an old helper after an upgrade. It lets
    a full disk or a damaged cache stop the program. And two processes that fill the cache at once
    can file one's code under the other's argument types.

    If a release of Numba works otherwise than is assumed here, nothing is loaded from the cache.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        self._key_was_asked = False

    def _index_key(self, *arguments: Any) -> Any:
        self._key_was_asked = True
        sources = b"".join(Path(name).read_bytes() for name in sorted(_sources_of(self._function)))
        return super()._index_key(*arguments), hashlib.sha256(sources).hexdigest()

    def load_overload(self, signature: Any, *more: Any, **named: Any) -> Any:
        try:
            found = self._load(signature, *more, **named)
            fits = found and tuple(found.signature.args) == tuple(signature)
        except Exception:  # noqa: BLE001 - unpickling damaged bytes can raise anything
            with suppress(Exception):
                self.flush()
            return None
        return found if fits and self._key_was_asked else None

    def _load(self, signature: Any, context: Any) -> Any:
        """Numba first imports its whole compiler and scipy.linalg, which outlasts a short command.

        Finished code needs only the runtime. A missing symbol would crash the process, so this
        short cut is taken only on releases where the tests have shown that.
        """
        if numba.version_info.short not in _LOADS_WITH_RUNTIME_ALONE:
            return super().load_overload(signature, context)
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, *arguments: Any, **named: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments, **named)


def _sources_of(function: Callable[..., Any]) -> set[str]:
    """The file of a function, and those of all helpers and intrinsics that it can reach."""
    files = set()
    waiting = [function.__globals__]
    while waiting:
        names = waiting.pop()
        if names["__file__"] not in files:
            files.add(names["__file__"])
            compiled = [v for v in names.values() if type(v).__module__.startswith("numba.")]
            waiting += [v.__wrapped__.__globals__ for v in compiled if hasattr(v, "__wrapped__")]
    return files
