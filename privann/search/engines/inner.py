"""Two leaner kinds of ``jit.helper``, for functions that take a dozen arrays."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core.cpu import CPUTargetOptions

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """Only compiled code may call it. An entry for Python takes longer to compile than the rest."""
    return numba.njit(**_OPTIONS)(function)


def borrowing(function: Callable[..., Any]) -> Callable[..., Any]:
    """As ``inner``, for a function that is called often and allocates nothing.

    Counting the references to its arrays would take a tenth of a search's time. Numba's switch for
    that is not public, so it is used only while it is there.
    """
    uncounted: dict[str, Any] = {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}
    return numba.njit(**_OPTIONS, **uncounted)(function)
