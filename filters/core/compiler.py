"""Compiling when numba's cache is damaged or unusable, or when numba is switched off."""

import contextlib
import gc
import logging
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import config
from numba.core.caching import FunctionCache

_QUIET_TIME = 600.0  # (s) after one process has announced that it compiles
_log = logging.getLogger(__name__)


@cache
def _say_once(message: str) -> None:
    _log.warning(message)


def _say_unusable() -> None:
    _say_once("MRoPE cannot keep its kernels, and compiles at each start. Set NUMBA_CACHE_DIR.")


class _TolerantCache(FunctionCache):
    """Compiles again what it cannot load, and goes on without what it cannot save."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling a damaged file can raise anything
            _say_once("Some of MRoPE's cached kernels are damaged, and are compiled again.")
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception:  # a full disk, or a damaged index that cannot be replaced
            _say_unusable()


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a kernel, if there is anywhere to."""
    try:
        dispatcher._cache = _TolerantCache(dispatcher.py_func)
    except (OSError, RuntimeError):
        _say_unusable()


def first_to_compile() -> bool:
    """Say whether no other process that shares the cache has lately started to compile."""
    try:
        mark = Path(FunctionCache(first_to_compile).cache_path, "compiling")
        if mark.exists() and time.time() - mark.stat().st_mtime > _QUIET_TIME:
            mark.unlink(missing_ok=True)
        mark.touch(exist_ok=False)
    except (OSError, RuntimeError) as error:
        return not isinstance(error, FileExistsError)
    return True


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Suspend NUMBA_DISABLE_JIT, since Python cannot run our vector instructions, and collections.

    The garbage collector would take a fifth of the time to compile.
    """
    disabled, config.DISABLE_JIT, collecting = config.DISABLE_JIT, 0, gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled
        if collecting:
            gc.enable()
