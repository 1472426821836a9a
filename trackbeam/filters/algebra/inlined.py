"""The decorator for the small functions that kernels are made of."""

from typing import cast

from numba.extending import register_jitable

from trackbeam.compiled import Function


def inlined(function: Function) -> Function:
    """Compile into each compiled caller. From Python it stays an ordinary function.

    It may not allocate: reference counting is off, since its atomic operations would cost more
    than the arithmetic.
    """
    options = {"forceinline": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return cast(Function, register_jitable(**options)(function))
