"""Finding the function or class that a user names as ``module:callable``."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import nearest_name


def import_module_of(what: str, name: str) -> ModuleType:
    """Import the module in ``module:callable`` or ``file.py:callable``, which runs its code."""
    module_name, folder = name.rpartition(":")[0], Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if not module_name or module_name.startswith("."):
        raise InputError(f"Name {what} as module:callable or file.py:callable, not '{name}'.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {what} '{name}': {error}. Run from its folder, or install it."
        ) from None


def import_callable(what: str, name: str | Callable[..., Any]) -> Callable[..., Any]:
    """Import the callable that ``name`` names. A callable is returned as it is."""
    if callable(name):
        return name
    module, attribute = import_module_of(what, name), name.rpartition(":")[2]
    found = getattr(module, attribute, None)
    if not callable(found):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(
            f"'{module.__name__}' has no callable '{attribute}'. {nearest_name(attribute, known)}"
        )
    return found
