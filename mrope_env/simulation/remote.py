"""An object that lives in a child process, and is called through its standard streams.

The child is a fresh interpreter in a session of its own. So it does not import the user's script,
and does not see Ctrl-C. When the parent closes the pipe or dies, however it dies, the child calls
the object's ``close`` and exits. Only this parent can write to the pipe, so pickles are safe here.
"""

import contextlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import IO, Any

_GONE = -1  # in place of a call's number, it says that the child has ended


class RemoteError(RuntimeError):
    """The child process died, or did not answer in time."""


def _attempt(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return function(*arguments)
    except Exception as error:  # the parent raises it
        if not type(error).__module__.startswith("mrope_env"):
            error.add_note(f"In the child process:\n{traceback.format_exc()}")
        return error


def _build(paths: list[str], order: bytes) -> Any:
    """Build the object. Its arguments may name a user's module, so look where the parent does."""
    sys.path += [path for path in paths if path not in sys.path]
    factory, arguments = pickle.loads(order)
    return factory(*arguments)


def serve() -> None:
    """Build the object that the parent asks for, and answer its calls. This is the child's main."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not land among the answers
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    served = None
    try:
        served = _attempt(_build, pickle.load(sys.stdin.buffer))
        while True:
            number, name, arguments = pickle.load(sys.stdin.buffer)
            failed = isinstance(served, Exception)
            answer = served if failed else _attempt(getattr(served, name), arguments)
            answers.write(pickle.dumps((number, answer)))
            answers.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError, SystemExit):
        pass
    except Exception:
        traceback.print_exc()
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        try:
            getattr(served, "close", lambda: None)()
        finally:
            os._exit(0)  # a library's threads must not keep the child alive


def _collect(stream: IO[bytes], answers: SimpleQueue) -> None:
    with stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            answers.put(pickle.load(stream))
    answers.put((_GONE, None))


def _shut_down(process: Any, patience: float, owner: int) -> None:
    if os.getpid() != owner:  # a forked copy of the parent is exiting
        return
    with contextlib.suppress(OSError):
        process.stdin.close()
    try:
        process.wait(patience)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


class Remote:
    """Builds ``factory(*arguments)`` in a child process.

    Args:
        name: What to call the child in error messages.
        factory: An importable class or function. If it raises, so does every call.
        arguments: For the factory.
        patience: How long ``close`` waits for the child before it kills it (s).
    """

    def __init__(
        self, name: str, factory: Callable[..., Any], *arguments: Any, patience: float = 2.0
    ) -> None:
        self.name, order = name, pickle.dumps((factory, arguments))
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Windows ignores this, and uses creationflags instead
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._owner = os.getpid()
        self.close = weakref.finalize(self, _shut_down, self.process, patience, os.getpid())
        self._answers: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._numbers, self._awaited = itertools.count(), 0
        self._writing = threading.Lock()
        reading = (self.process.stdout, self._answers)
        threading.Thread(target=_collect, args=reading, daemon=True).start()
        self._write((sys.path, order))

    def _write(self, message: Any) -> None:
        if os.getpid() != self._owner:
            raise RemoteError(
                f"{self.name} belongs to the process that this one was forked from. Build the "
                "environment after the fork."
            )
        with self._writing, contextlib.suppress(OSError, ValueError):  # receive reports the loss
            self.process.stdin.write(pickle.dumps(message))
            self.process.stdin.flush()

    def notify(self, name: str, *arguments: Any) -> None:
        """Call a method and discard its answer. Any thread may do this at any time."""
        self._write((next(self._numbers), name, arguments))

    def send(self, name: str, *arguments: Any) -> None:
        """Start a call."""
        self._awaited = next(self._numbers)
        self._write((self._awaited, name, arguments))

    def receive(self, timeout: float | None = None) -> Any:
        """Return the last call's result, or the exception that it ended in."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while True:
            try:
                left = None if deadline is None else max(deadline - time.monotonic(), 0.0)
                number, answer = self._answers.get(timeout=left)
            except Empty:
                return RemoteError(f"{self.name} did not answer within {timeout:g} s.")
            if number == _GONE:
                self._answers.put((_GONE, None))
                return RemoteError(f"{self.name} died with status {self.process.wait()}.")
            if number == self._awaited:
                return answer

    def call(self, name: str, *arguments: Any, timeout: float | None = None) -> Any:
        """Call a method, and return its result or raise its exception."""
        self.send(name, *arguments)
        answer = self.receive(timeout)
        if isinstance(answer, Exception):
            raise answer
        return answer


class Local:
    """Offers the methods of a ``Remote``, for an object that lives in this process."""

    def __init__(self, served: Any) -> None:
        self._served = served

    def call(self, name: str, *arguments: Any, timeout: float | None = None) -> Any:
        """Call a method, and return its result."""
        return getattr(self._served, name)(*arguments)

    notify = call

    def close(self) -> None:
        """Close the object."""
        self._served.close()
