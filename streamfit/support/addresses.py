"""Calling a kernel by its address. The caller is then compiled once, whichever kernel it is given.

This module uses numba's internals, which is why pyproject.toml bounds its version.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_known: dict[int, int] = {}


def address_of(kernel: Any, *arguments: object) -> int:
    """Where the kernel's machine code is. It must always be given arguments of these types."""
    if (address := _known.get(id(kernel))) is None:
        signature = tuple(map(kernel.typeof_pyval, arguments))
        kernel.compile(signature)
        compiled = kernel.overloads[signature]
        address = _known[id(kernel)] = compiled.library.get_pointer_to_function(compiled.fndesc.mangled_name)
    return address


def _call_at(_: Any, address: Any, like: Any, arguments: Any) -> Any:
    """In a kernel: call the one at this address with a tuple of arguments. Its result is typed as `like`."""

    like = types.unliteral(like)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = context.call_conv, tuple(arguments)
        callee = builder.inttoptr(values[0], convention.get_function_type(like, kinds).as_pointer())
        status, result = convention.call_function(
            builder, callee, like, kinds, cgutils.unpack_tuple(builder, values[2])
        )
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result

    return like(address, like, arguments), build


call_at: Callable[..., Any] = intrinsic(_call_at)
