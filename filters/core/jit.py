"""The decorators that compile functions, and the arrays that those work in.

``@kernel`` marks a function that Python calls, and ``@inner`` one that only kernels call. Neither
can allocate: numba's reference counting is off, which keeps array views free in inner loops.
``@allocating`` is for set-up code that builds arrays. All release the GIL, and none uses fastmath.
``pipeline.py`` has ``@stage``, for the parts of a step.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from mrope_env.filters.core.cache import cached
from mrope_env.filters.core.compiler import Callee, Entry

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls and that allocates nothing."""
    return cached(Entry(function, _nrt=False))


def inlined(function: Function) -> Function:
    """Compile a ``kernel`` that is inlined in other kernels, where passing tuples would be slow."""
    return cached(Entry(function, _nrt=False, forceinline=True))


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, Callee(function, _nrt=False, forceinline=True))


def slicing(function: Function) -> Function:
    """Paste a function into its callers, which lets it return a view of an array."""
    return cast(Function, Callee(function, inline="always"))


def allocating(function: Function) -> Function:
    """Compile and cache a function that may create arrays."""
    return cached(Entry(function, _nrt=True))


class Scratch(np.ndarray):
    """An array that holds nothing from one world or step to the next.

    Each thread works in a copy of its own, and a saved state leaves it out.
    """


def scratch(shape: int | tuple[int, ...], kind: Any = np.float64) -> Any:
    """Return a ``Scratch`` of zeros, aligned to 128 bytes and sharing no cache line with others."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + 256, dtype=np.uint8)
    return raw[-raw.ctypes.data % 128 :][:size].view(kind).reshape(shape).view(Scratch)
