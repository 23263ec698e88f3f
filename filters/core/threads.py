"""Sharing the worlds of a step among threads, which do not take the GIL while they work.

Each thread has its own part of the worlds, so that their data stays in its core's cache. It works
through them a portion at a time, and then helps with the other parts. Waking a thread takes about
as long as a step, so a helper that runs out of work polls for a moment before it sleeps.
"""

import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from mrope_env.filters.core.jit import Ints, inner, kernel, scratch

# The type of a linked stage. It takes the address of its arguments and a range of worlds, and
# returns 1 if it failed.
ENTRY = ir.FunctionType(ir.IntType(64), [ir.IntType(64)] * 3)

# The threads coordinate through an array, the board, whose rows share no cache line. A thread's row
# holds how many portions are left to take, its range of worlds, its number of portions, and the
# address of its stages.
_LEFT, _FIRST, _LAST, _PORTIONS, _ADDRESS = range(5)
# The last row is shared. It holds the numbers of unfinished and failed portions, and of worlds in a
# portion.
_UNDONE, _FAILED, _SIZE = range(3)
_LOOKS = 200_000  # polls of the board before a thread gives up, which take about 0.5 ms


def _atomic(emit: Callable[..., Any]) -> Any:
    """Define an operation on ``row[column]`` and a number, which is atomic across threads."""

    def define(typing: Any, row: Any, column: Any, number: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(row)(context, builder, values[0]).data
            return emit(builder, builder.gep(data, [values[1]]), values[2])

        return numba.int64(row, numba.intp, numba.int64), lower

    return intrinsic(define)


# Each returns the old value.
_add = _atomic(lambda builder, entry, number: builder.atomic_rmw("add", entry, number, "acq_rel"))
_set = _atomic(lambda builder, entry, number: builder.atomic_rmw("xchg", entry, number, "acq_rel"))
_get = _atomic(lambda builder, entry, _: builder.load_atomic(entry, "acquire", 8))


@intrinsic
def _enter(typing: Any, address: Any, first: Any, last: Any) -> Any:
    """Run the linked stages at an address on a range of worlds."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entry = builder.load(builder.inttoptr(values[0], ENTRY.as_pointer().as_pointer()))
        return builder.call(entry, values)

    return numba.int64(numba.int64, numba.int64, numba.int64), lower


@inner
def _take_portions(board: Ints, thread: int) -> bool:
    """Work until no portion is left to take, and say whether there was any."""
    shared, worked = board[-1], False
    for turn in range(len(board) - 1):
        part = board[(thread + turn) % (len(board) - 1)]
        while _get(part, _LEFT, 0) > 0:
            left = _add(part, _LEFT, -1)
            if left <= 0:  # another thread was quicker
                break
            first = part[_FIRST] + (part[_PORTIONS] - left) * shared[_SIZE]
            last = min(first + shared[_SIZE], part[_LAST])
            _add(shared, _FAILED, _enter(board[thread, _ADDRESS], first, last))
            _add(shared, _UNDONE, -1)
            worked = True
    return worked


@kernel
def _offer(board: Ints, addresses: Ints) -> None:
    """Put a step on the board, given the address of each thread's words."""
    board[-1, _UNDONE] = board[-1, _FAILED] = 0
    for thread in range(len(addresses)):
        board[thread, _ADDRESS] = addresses[thread]
        board[-1, _UNDONE] += board[thread, _PORTIONS]
    for thread in range(len(addresses)):
        _set(board[thread], _LEFT, board[thread, _PORTIONS])


@kernel
def _work(board: Ints, thread: int) -> bool:
    """Take portions until polling finds no more. Thread 0 returns True once all are finished."""
    looks = 0
    while looks < _LOOKS:
        looks = 0 if _take_portions(board, thread) else looks + 1
        if thread == 0 and _get(board[-1], _UNDONE, 0) == 0:
            return True
    return False


def _help(board: Ints, thread: int, bell: threading.Lock, closed: threading.Event) -> None:
    while bell.acquire() and not closed.is_set():
        _work(board, thread)


def _ring(bells: list[threading.Lock]) -> None:
    for bell in bells:
        if bell.locked():
            bell.release()


def _dismiss(helpers: list[threading.Thread], bells: list[Any], closed: threading.Event) -> None:
    closed.set()
    _ring(bells)
    for helper in set(helpers) - {threading.current_thread()}:
        helper.join()


class Threads:
    """The caller's thread and ``count`` - 1 helpers, which take ``portion`` worlds at a time."""

    def __init__(self, count: int, n_worlds: int, portion: int) -> None:
        self._board = board = np.asarray(scratch((count + 1, 16), np.int64))
        edges = n_worlds * np.arange(count + 1) // count
        board[:-1, _FIRST], board[:-1, _LAST] = edges[:-1], edges[1:]
        board[:-1, _PORTIONS], board[-1, _SIZE] = -(-np.diff(edges) // portion), portion
        self._owner: int | None = None
        self.close: Callable[[], Any] = lambda: None

    def _start(self) -> None:
        """Start the helpers. A forked child has none of its parent's, so it starts its own."""
        _work(self._board, 0)  # compile the kernel here, so that no helper has to
        self._owner, closed = os.getpid(), threading.Event()
        self._bells = [threading.Lock() for _ in self._board[2:]]
        helpers = [
            threading.Thread(target=_help, args=(self._board, k, bell, closed), daemon=True)
            for k, bell in enumerate(self._bells, 1)
        ]
        for helper in helpers:
            helper.start()
        self.close = weakref.finalize(self, _dismiss, helpers, self._bells, closed)

    def run(self, addresses: Ints, meanwhile: Callable[[], None] | None) -> int:
        """Run linked stages on every world, and return in how many portions they failed."""
        if self._owner != os.getpid():
            self._start()
        try:
            _offer(self._board, addresses)
            _ring(self._bells)
            if meanwhile is not None and self._bells:
                meanwhile()
        finally:
            while not _work(self._board, 0):
                time.sleep(0)  # a helper was descheduled in mid-portion, so yield to it
        return self._board[-1, _FAILED]
