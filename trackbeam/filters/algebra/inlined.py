"""The decorators for the small functions that kernels are made of."""

from collections.abc import Callable, Mapping
from typing import Any, cast

from numba.extending import overload, register_jitable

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


def by_class(versions: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """One inlined function, with a version for each class of NamedTuple that may come first.

    The choice is made as the caller is compiled, and the other versions are not compiled at all.
    """

    def chosen(*arguments: Any) -> Any:
        return versions[type(arguments[0])](*arguments)

    options = {"forceinline": True, **_OPTIONS}
    overload(chosen, options, strict=False)(lambda *types: versions[types[0].instance_class])
    return chosen
