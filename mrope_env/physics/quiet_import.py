"""Importing PyBullet and gym-pybullet-drones without their output or their stale dependency."""

import contextlib
import importlib
import importlib.resources
import io
import os
import sys
import types
from collections.abc import Iterator

from mrope_env.filters.core.errors import MissingExtraError


@contextlib.contextmanager
def _muted_stderr() -> Iterator[None]:
    """Discard what C code writes to descriptor 2, as PyBullet's import does."""
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as sink:  # noqa: PTH123
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


@contextlib.contextmanager
def _pkg_resources_stand_in() -> Iterator[None]:
    """Offer the one function that the aviary takes from ``pkg_resources``.

    That module warns on import, and setuptools 82 no longer has it.
    """
    if "pkg_resources" in sys.modules and sys.modules["pkg_resources"] is not None:
        yield
        return
    stand_in = types.ModuleType("pkg_resources")
    stand_in.__dict__["resource_filename"] = lambda package, name: str(
        importlib.resources.files(package) / name
    )
    sys.modules["pkg_resources"] = stand_in
    try:
        yield
    finally:
        del sys.modules["pkg_resources"]


def import_quietly(name: str) -> types.ModuleType:
    """Import a module of the ``pybullet`` extra."""
    try:
        with _muted_stderr(), contextlib.redirect_stdout(io.StringIO()), _pkg_resources_stand_in():
            return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtraError("physics='pybullet'", "pybullet") from error
