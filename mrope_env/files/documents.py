"""Reading TOML and YAML files of settings."""

import json
import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import yaml

from mrope_env.files.text import PathLike, check_version, read_text
from mrope_env.files.yaml_text import parse_yaml
from mrope_env.filters.core.errors import InputError

MAX_MEGABYTES = 20
_FENCE = re.compile(r"^(```|~~~)\w* *$", re.MULTILINE)  # left over from a web page or a chat
_ODD_SPACE = re.compile(r"^[-\w. \t]*(?:[:=] *)?([\xa0\u2000-\u200b\u202f\u3000])", re.MULTILINE)


def _tidy(text: str, path: PathLike) -> str:
    """Drop a Markdown fence, and refuse a no-break or other special space beside a key."""
    odd = None if text.isascii() else _ODD_SPACE.search(text)
    if odd:
        line = text.count("\n", 0, odd.end()) + 1
        raise InputError(
            f"'{path}', line {line}: there is a no-break or other special space "
            f"(U+{ord(odd[1]):04X}), as pasted text often has. Type a plain space instead."
        )
    return _FENCE.sub("", text)


def read_document(path: PathLike, what: str) -> dict[str, Any]:
    """Return the keys and values of a TOML, YAML or JSON file."""
    parsers: dict[str, Callable[[str], Any]] = {
        ".toml": tomllib.loads,
        ".yaml": parse_yaml,
        ".yml": parse_yaml,
        ".json": json.loads,
    }
    parser = parsers.get(Path(path).suffix.lower())
    if parser is None:
        raise InputError(f"The {what} '{path}' must be a .toml or a .yaml file.")
    text = _tidy(read_text(path, what, MAX_MEGABYTES), path)
    try:
        document = parser(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"'{path}', line {line}: {error.problem}. Mend the YAML.") from None
    except InputError as error:
        raise InputError(f"'{path}': {error}") from None
    except (ValueError, RecursionError, yaml.YAMLError) as error:
        raise InputError(f"Cannot read the {what} '{path}': {error}. Mend its syntax.") from None
    if not document:
        raise InputError(f"The {what} '{path}' holds no settings. Check that it was saved.")
    if "\ufffd" in text and "\ufffd" in str(document):
        raise InputError(f"A name in '{path}' is in a legacy code page. Save the file as UTF-8.")
    if not isinstance(document, dict) or not all(isinstance(key, str) for key in document):
        raise InputError(f"The {what} '{path}' must hold named settings, such as n_drones.")
    return document


def resolve(document: dict[str, Any], path: PathLike, newest: int, files: Iterable[str]) -> None:
    """Check and remove a document's version, and resolve the paths in it, in place.

    A relative path under one of the keys in ``files`` starts from the folder of ``path``.
    """
    check_version(document, newest, path)
    document.pop("version", None)
    for key in files:
        has_options = isinstance(document.get(key), dict)
        holder, names = (document[key], ("file", "problem")) if has_options else (document, (key,))
        for name in names:
            if isinstance(holder.get(name), str):
                named = Path(holder[name].replace("\\", "/")).expanduser()
                holder[name] = Path(path).expanduser().parent / named
