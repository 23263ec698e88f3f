"""Running the stages of a step as one compiled call.

A step is a generator of stages. A compiled stage is a function under ``@stage``, with its
arguments. Neighbouring ones are linked, so that each jumps to the next with no Python in between,
and threads take portions of the worlds through all of them. Anything else that is yielded, such as
a user's function or PyBullet's step, is called from Python when the stages before it are done.

The generator's own code runs ahead of the compiled stages, so it must not read their results. It
should yield the same objects at each step: linking is repeated whenever an argument is a new one.
"""

import ctypes
import functools
import itertools
import operator
import struct
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Concatenate, NamedTuple, ParamSpec

import numba
import numpy as np
from llvmlite import ir
from numba.core.callconv import RETCODE_NONE, RETCODE_OK
from numba.core.compiler_lock import global_compiler_lock

from mrope_env.filters.core.cache import cached
from mrope_env.filters.core.compiler import Entry, EntryCode
from mrope_env.filters.core.jit import Ints, Scratch, scratch
from mrope_env.filters.core.threads import ENTRY, Threads

Range = tuple[int, int]  # the first world, and the one after the last
Stage = tuple[Any, ...] | Callable[[], Any]
Stages = Iterator[Stage]
Arguments = ParamSpec("Arguments")

_WORD = ENTRY.args[0]
_Call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, ctypes.c_int64, ctypes.c_int64)


def stage(function: Callable[Concatenate[Range, Arguments], None]) -> Callable[Arguments, Stage]:
    """Compile a function whose first argument is a range of worlds.

    Calling the result with the function's other arguments returns a stage. The function may write
    only to the rows of those worlds, and to arrays that ``scratch`` has made.
    """
    kernel = cached(Entry(function, _StageCode, _nrt=False, no_cpython_wrapper=True))
    return functools.wraps(function)(lambda *arguments: (kernel, *arguments))  # type: ignore[return-value]


def refilled(old: Any, new: Any, kind: type = np.float64) -> Any:
    """Copy ``new`` into ``old`` if the shapes match, which avoids relinking, or to a new array."""
    if old is None or old.shape != new.shape:
        return np.array(new, kind, order="C")
    old[...] = new
    return old


class _StageCode(EntryCode):
    """A kernel's code, and a function of type ``ENTRY`` that calls it and then the next stage.

    A stage is stored as that function's address and then the kernel's arguments, one number in
    each 64-bit word. The next stage follows, or else a zero.
    """

    def add_ir_module(self, module: ir.Module) -> None:
        kernel = next(function for function in module.functions if not function.is_declaration)
        function = ir.Function(module, ENTRY, f"stage.{kernel.name}")
        builder, (first, *worlds) = ir.IRBuilder(function.append_basic_block()), function.args
        outputs, numbers = kernel.args[:2], kernel.args[4:]  # between them is the range

        def read(word: int, kind: ir.Type = _WORD) -> ir.Value:
            address = builder.add(first, _WORD(8 * word))
            stored = _WORD if isinstance(kind, ir.IntType) else kind
            value = builder.load(builder.inttoptr(address, stored.as_pointer()))
            return builder.trunc(value, kind)

        arguments = [builder.alloca(output.type.pointee) for output in outputs] + worlds
        arguments += [read(word, number.type) for word, number in enumerate(numbers, 1)]
        code, end = builder.call(kernel, arguments, attrs=["noinline"]), len(numbers) + 1
        errors = [builder.icmp_signed("!=", code, fine) for fine in (RETCODE_OK, RETCODE_NONE)]
        with builder.if_then(builder.and_(*errors)):
            builder.ret(_WORD(1))
        with builder.if_then(builder.icmp_signed("==", read(end), _WORD(0))):
            builder.ret(_WORD(0))
        following = read(end, ENTRY.as_pointer())
        builder.ret(builder.call(following, [builder.add(first, _WORD(8 * end)), *worlds]))
        super().add_ir_module(module)


@functools.cache
@global_compiler_lock
def _entry(kernel: Any, types: tuple[Any, ...]) -> tuple[int, int]:
    """Return the address of a stage's function, and how many words its arguments take."""
    kernel.compile(types)
    result = kernel.overloads[types]
    address = result.library.get_pointer_to_function(f"stage.{result.fndesc.llvm_func_name}")
    if not address:  # a zero address would silently end the step early
        raise RuntimeError(f"numba {numba.__version__} cannot link our stages. Use an older one.")
    return address, len(result.target_context.get_arg_packer(types[1:]).argument_types)


def _words(value: Any, copies: dict[int, Any] | None) -> Iterator[int]:
    """Yield the numbers that numba passes for a value. ``copies`` gets a thread's own scratch."""
    if isinstance(value, tuple):
        for entry in value:
            yield from _words(entry, copies)
    elif isinstance(value, np.ndarray):
        if isinstance(value, Scratch) and copies is not None:
            if id(value) not in copies:
                copies[id(value)] = refilled(scratch(value.shape, value.dtype), value)
            value = copies[id(value)]
        yield from (0, 0, value.size, value.itemsize, value.ctypes.data)  # null meminfo and parent
        yield from (*value.shape, *value.strides)
    else:
        yield from struct.unpack("q", struct.pack("d" if isinstance(value, float) else "q", value))


class _Linked(NamedTuple):
    """Compiled stages that run in one call."""

    parts: list[Any]  # the kernels and their arguments, in a row
    addresses: Ints  # (threads,) of each thread's words
    call: Callable[[int, int], int]  # runs them on a range, in the caller's thread
    kept: Any  # keeps alive the memory that the words point to


def _link(parts: list[Any], stages: list[Any], threads: int) -> _Linked:
    copies: list[dict[int, Any] | None] = [None, *({} for _ in range(threads - 1))]
    rows: list[list[int]] = [[] for _ in copies]
    for kernel, *arguments in stages:
        address, count = _entry(kernel, tuple(map(numba.typeof, ((0, 0), *arguments))))
        for row, own in zip(rows, copies, strict=True):
            numbers = list(_words(tuple(arguments), own))
            if len(numbers) != count:
                raise TypeError(f"{kernel.__name__} takes only arrays, numbers and their tuples.")
            row += [address, *numbers]
    words = np.array([[*row, 0] for row in rows], dtype=np.int64)
    addresses = np.array([row.ctypes.data for row in words], dtype=np.int64)
    call = functools.partial(_Call(rows[0][0]), words.ctypes.data)
    return _Linked(parts, addresses, call, (copies, words))


class Pipeline:
    """Runs stages on the worlds of a batch. The results do not depend on how they are shared out.

    Args:
        n_worlds: The size of the batch.
        threads: How many work on it, the caller's included.
        portion: How many worlds a thread takes at a time. By default all, in the caller's thread.
    """

    def __init__(self, n_worlds: int, threads: int = 1, portion: int | None = None) -> None:
        self._arguments, self._worlds = (n_worlds, threads, portion), (0, n_worlds)
        portion = min(portion or n_worlds, -(-n_worlds // threads))
        self._threads = Threads(threads, n_worlds, portion) if portion < n_worlds else None
        self._linked: dict[int, _Linked] = {}

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Pipeline, self._arguments

    def run(
        self,
        stages: Iterable[Stage],
        worlds: Range | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> None:
        """Run the stages on all worlds, or in the caller's thread on a range of them.

        ``meanwhile`` is Python work for the caller to do while the other threads start. It is not
        called if there are no other threads, so it must be optional work.
        """
        for place, (kind, group) in enumerate(itertools.groupby(stages, type)):
            if kind is tuple:
                self._call(place, list(group), worlds, meanwhile)
                meanwhile = None
            else:
                for function in group:
                    function()  # type: ignore[operator]

    def _call(self, place: int, stages: list[Any], worlds: Range | None, meanwhile: Any) -> None:
        parts, linked = list(itertools.chain(*stages)), self._linked.get(place)
        old = linked.parts if linked else []
        if not linked or len(parts) != len(old) or any(map(operator.is_not, parts, old)):
            self._linked[place] = linked = _link(parts, stages, self._arguments[1])
        if worlds is None and self._threads is not None:
            failed = self._threads.run(linked.addresses, meanwhile)
        else:
            failed = linked.call(*worlds or self._worlds)
        if failed:
            names = ", ".join(kernel.__name__ for kernel, *_ in stages)
            raise RuntimeError(f"One of these compiled stages failed: {names}.")

    def close(self) -> None:
        """End the threads."""
        if self._threads is not None:
            self._threads.close()
