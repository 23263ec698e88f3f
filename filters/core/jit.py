"""How kernels are compiled and cached.

``@kernel`` marks a function that Python calls, and ``@inner`` one that only kernels call. Neither
can allocate: numba's reference counting is off, which keeps array views free in inner loops.
``@allocating`` is for set-up code that builds arrays. All release the GIL, and none uses fastmath.
``pipeline.py`` has ``@stage``, for the parts of a step.
"""

import hashlib
import logging
import re
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from mrope_env.filters.core.compiler import compiling, first_to_compile, keep_on_disk

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = "mrope_env."
_IMPORT = re.compile(r"^from (mrope_env\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_log = logging.getLogger(__name__)


@cache
def _source_digest(module_name: str) -> str:
    """Hash a module's source with that of every module of ours that it imports from."""
    source = Path(str(sys.modules[module_name].__file__)).read_bytes()
    digest = hashlib.sha256(source)
    for origin, names in _IMPORT.findall(source.decode()):
        inside = [f"{origin}.{name}" for name in re.findall(r"\w+", names)]
        for module in [name for name in inside if name in sys.modules] or [origin]:
            digest.update(_source_digest(module).encode())
    return digest.hexdigest()[:10]


def compiled(function: Function, cache: bool = False, **options: bool | str) -> Function:
    """Compile a function with numba's options. The decorators below choose those."""
    # numba drops a cached kernel only when the kernel's own file changes, so after an upgrade it
    # could run a stale callee. Cache files are named after __qualname__: put the callees in it.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    with compiling():
        dispatcher = compiler(function)
    dispatcher.compile = compiling()(dispatcher.compile)
    if cache:
        keep_on_disk(dispatcher)
    # numba would compile a callee again for each constant that it is called with.
    template_for = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: template_for(
        tuple(map(numba.types.unliteral, types)), named
    )
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compile and cache a function that Python calls and that allocates nothing."""
    return compiled(function, cache=True, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a ``kernel`` that inner loops call too, where passing its tuples would be slow."""
    return compiled(function, cache=True, _nrt=False, forceinline=True)


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def slicing(function: Function) -> Function:
    """Paste a function into its callers, which lets it return a view of an array."""
    return compiled(function, inline="always")


def allocating(function: Function) -> Function:
    """Compile and cache a function that may create arrays."""
    return compiled(function, cache=True, _nrt=True)


class Scratch(np.ndarray):
    """An array that holds nothing from one world or step to the next.

    Each thread works in a copy of its own, and a saved state leaves it out.
    """


def scratch(shape: int | tuple[int, ...], kind: Any = np.float64) -> Any:
    """Return ``Scratch`` of zeros that starts on a pair of cache lines, and shares none."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    raw = np.zeros(size + 256, dtype=np.uint8)
    return raw[-raw.ctypes.data % 128 :][:size].view(kind).reshape(shape).view(Scratch)


class _CompileNotice(event.Listener):
    """Says that kernels are being compiled, unless this or another process has just said so."""

    said = False

    def on_start(self, started: event.Event) -> None:
        # Every library's compiling is reported here, and a jitclass's methods have no module.
        module = getattr(started.data.get("dispatcher"), "__module__", None) or ""
        if not self.said and module.startswith(_PACKAGE):
            self.said = True
            level = logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO
            if _log.isEnabledFor(level) and first_to_compile():
                _log.log(level, "Compiling MRoPE's kernels. This happens once and takes a minute.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
