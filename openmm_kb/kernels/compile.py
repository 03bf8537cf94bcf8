"""The numba options that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

inlined = register_jitable(forceinline=True, error_model="numpy", fastmath=True, _nrt=False)  # it allocates nothing


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit`, cached on disk, or compiled afresh in each process where no folder is writable."""
    options = {"fastmath": True, "error_model": "numpy", "nogil": True} | options

    def compile_later(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)

    return compile_later if function is None else compile_later(function)
