"""The ways in which this package compiles with Numba.

Importing Numba takes longer than a small query, so modules that use this one are imported inside
the functions that need them. Kernels release the GIL and run on Python threads: Numba's own thread
pool would be a second OpenMP runtime beside that of FAISS.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]


def targets_avx512(context: Any) -> bool:
    """For an intrinsic: whether the code that it is generating may use AVX-512."""
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as a part of the kernels that call it."""
    return numba.njit(nogil=True, error_model="numpy")(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """As ``helper``, but Python cannot call it. With many arguments it compiles twice as fast."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(nogil=True, error_model="numpy", **unwrapped)(function)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if any cache folder is writable."""
    compiled: Any = helper(function)
    # There may be no such folder, or Numba's internals may have changed. Either costs only time.
    with suppress(Exception):
        from privann.support.kernel_cache import CarefulCache, version_of

        function.__qualname__ = f"{function.__name__}_{version_of(function)}"  # names the files
        compiled._cache = CarefulCache(function)  # noqa: SLF001 - Numba has no public hook
    return compiled
