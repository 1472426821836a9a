"""The decorators for the small functions that kernels are made of."""

from typing import cast

from numba.extending import register_jitable

from trackbeam.compiled import Function

_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def inlined(function: Function) -> Function:
    """Compile into each compiled caller. From Python it stays an ordinary function.

    It may not allocate: reference counting is off, since its atomic operations would cost more
    than the arithmetic.
    """
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def out_of_line(function: Function) -> Function:
    """As `inlined`, for rare work that would crowd the registers of its caller's loop."""
    return cast(Function, register_jitable(**_OPTIONS)(function))
