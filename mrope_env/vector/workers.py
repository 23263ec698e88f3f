"""Where a share of the worlds runs: in the caller's thread, in another, or in a subprocess.

Each kind takes a method call with ``send`` and answers with ``receive``, so that all the shares
work at the same time. The kernels release the GIL; PyBullet does not, so it needs processes.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import weakref
from queue import SimpleQueue
from typing import Any

from mrope_env.vector.worlds import Worlds

Call = tuple[str, tuple[Any, ...]]


def _answer(worlds: Worlds, call: Call) -> Any:
    try:
        return getattr(worlds, call[0])(*call[1])
    except Exception as error:  # the caller raises it, once every share has answered
        return error


class InlineWorker:
    """Does its work when asked for the answer."""

    def __init__(self, *arguments: Any) -> None:
        self.worlds = Worlds(*arguments)
        self._call: Call = ("", ())

    def send(self, call: Call) -> None:
        """Start a call."""
        self._call = call

    def receive(self) -> Any:
        """Return the call's result, or the exception that it raised."""
        return _answer(self.worlds, self._call)

    def close(self) -> None:
        """Release the worlds."""
        self.worlds.close()


def _serve_thread(worlds: Worlds, calls: SimpleQueue, answers: SimpleQueue) -> None:
    for call in iter(calls.get, None):
        answers.put(_answer(worlds, call))
    worlds.close()


class ThreadWorker:
    """Works in a thread of its own."""

    def __init__(self, *arguments: Any) -> None:
        calls: SimpleQueue[Call | None] = SimpleQueue()
        answers: SimpleQueue[Any] = SimpleQueue()
        serving = (Worlds(*arguments), calls, answers)
        threading.Thread(target=_serve_thread, args=serving, daemon=True).start()
        self.send, self.receive = calls.put, answers.get
        self.close = weakref.finalize(self, calls.put, None)


def serve_process() -> None:
    """Answer the parent's calls over the standard streams, until it closes them or dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    with contextlib.suppress(EOFError, BrokenPipeError):
        worlds = Worlds(*pickle.load(sys.stdin.buffer))
        while True:
            pickle.dump(_answer(worlds, pickle.load(sys.stdin.buffer)), answers)
            answers.flush()


def _stop(process: subprocess.Popen) -> None:
    process.kill()
    process.wait()
    for stream in (process.stdin, process.stdout):
        with contextlib.suppress(OSError, AttributeError):
            stream.close()  # type: ignore[union-attr]


class ProcessWorker:
    """Works in a fresh interpreter, which does not import the user's script or see Ctrl-C."""

    def __init__(self, *arguments: Any) -> None:
        code = f"from {__name__} import serve_process; serve_process()"
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.close = weakref.finalize(self, _stop, self._process)
        self.send(arguments)

    def send(self, call: Any) -> None:
        """Start a call."""
        with contextlib.suppress(BrokenPipeError):  # receive reports it
            pickle.dump(call, self._process.stdin)
            self._process.stdin.flush()

    def receive(self) -> Any:
        """Return the call's result, or the exception that it raised."""
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            return RuntimeError(f"A simulation worker died with status {status}. Build a new env.")
