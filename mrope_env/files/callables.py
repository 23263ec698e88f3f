"""Finding the function or class that a user names as ``module:callable``."""

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mrope_env.filters.core.errors import InputError
from mrope_env.filters.core.validation import nearest_name


def import_callable(what: str, name: str | Callable[..., Any]) -> Callable[..., Any]:
    """Return a callable, given itself or its name. Importing its module runs code."""
    if callable(name):
        return name
    module_name, _, attribute = name.rpartition(":")
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).resolve().parent, Path(module_name).stem
    if not module_name or module_name.startswith("."):
        raise InputError(f"Name {what} as module:callable or file.py:callable, not '{name}'.")
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(
            f"Cannot import {what} '{name}': {error}. Run from its folder, or install it."
        ) from None
    found = getattr(module, attribute, None)
    if not callable(found):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(
            f"'{module_name}' has no callable '{attribute}'. {nearest_name(attribute, known)}"
        )
    return found
