"""Single key presses, while a command runs."""

import os
import select
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager


@contextmanager
def listening(actions: Mapping[str, Callable[[], None]]) -> Iterator[bool]:
    """Call an action when its key is pressed. Yields whether there is a terminal to listen to."""
    if os.name != "posix" or not sys.stdin.isatty():
        yield False
        return
    import termios
    import tty

    terminal, done = sys.stdin.fileno(), threading.Event()

    def listen() -> None:
        while not done.is_set():
            if select.select([terminal], [], [], 0.1)[0]:
                key = os.read(terminal, 1).decode(errors="ignore").lower()
                actions.get(key, lambda: None)()
                if not key:
                    return

    before = termios.tcgetattr(terminal)
    tty.setcbreak(terminal)
    threading.Thread(target=listen, daemon=True).start()
    try:
        yield True
    finally:
        done.set()
        termios.tcsetattr(terminal, termios.TCSADRAIN, before)
