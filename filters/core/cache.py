"""Keeping compiled kernels on disk, where a cache may be stale, damaged or unusable."""

import contextlib
import hashlib
import logging
import re
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_IMPORT = re.compile(r"^from (mrope_env\.[\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_QUIET_TIME = 600.0  # (s) for which other processes do not repeat the notice of compiling
_log = logging.getLogger(__name__)


@cache
def _say_once(message: str) -> None:
    _log.warning(message)


def _say_unusable() -> None:
    _say_once("MRoPE cannot keep its kernels, and compiles at each start. Set NUMBA_CACHE_DIR.")


class _TolerantCache(FunctionCache):
    """Compiles again what it cannot load, and goes on without what it cannot save."""

    def load_overload(self, signature: Any, target: Any) -> Any:
        rtsys.initialize(target)  # numba would set up its whole compiler, which takes half a second
        try:
            return self._load_overload(signature, target)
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


def cached(dispatcher: Any) -> Any:
    """Return a kernel that is kept on disk, if there is anywhere to keep it."""
    # numba drops a cached kernel only when the kernel's own file changes, so after an upgrade it
    # could run a stale callee. Cache files are named after __qualname__, so add to that name a hash
    # of the modules that the callees come from.
    dispatcher.py_func.__qualname__ += f"_{_source_digest(dispatcher.__module__)}"
    try:
        dispatcher._cache = _TolerantCache(dispatcher.py_func)
    except (OSError, RuntimeError):
        _say_unusable()
    return dispatcher


def _first_to_compile() -> bool:
    """Say whether no other process that shares the cache has lately started to compile."""
    try:
        mark = Path(FunctionCache(_first_to_compile).cache_path, "compiling")
        if mark.exists() and time.time() - mark.stat().st_mtime > _QUIET_TIME:
            mark.unlink(missing_ok=True)
        mark.touch(exist_ok=False)
    except (OSError, RuntimeError) as error:
        return not isinstance(error, FileExistsError)
    return True


class _CompileNotice(event.Listener):
    """Says that kernels are being compiled, unless this or another process has just said so."""

    said = False

    def on_start(self, started: event.Event) -> None:
        # Every library's compiling is reported here, and a jitclass's methods have no module.
        module = getattr(started.data.get("dispatcher"), "__module__", None) or ""
        if not self.said and module.startswith("mrope_env."):
            self.said = True
            level = logging.WARNING if sys.stderr and sys.stderr.isatty() else logging.INFO
            if _log.isEnabledFor(level) and _first_to_compile():
                _log.log(level, "Compiling MRoPE's kernels, once. This can take a few minutes.")

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
