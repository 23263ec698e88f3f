"""Reading TOML and YAML files of settings."""

import json
import tomllib
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path
from typing import Any

import yaml

from mrope_env.files.text import PathLike, check_version, read_text
from mrope_env.filters.core.errors import InputError

MAX_MEGABYTES = 20


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, of which PyYAML would silently keep the last."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _parse_yaml(text: str) -> Any:
    documents = [found for found in yaml.load_all(text, _Loader) if found is not None]
    if len(documents) > 1:
        raise ValueError("it holds several documents")
    return documents[0] if documents else {}


def read_document(path: PathLike, what: str) -> dict[str, Any]:
    """Return the keys and values of a TOML, YAML or JSON file."""
    parsers: dict[str, Callable[[str], Any]] = {
        ".toml": tomllib.loads,
        ".yaml": _parse_yaml,
        ".yml": _parse_yaml,
        ".json": json.loads,
    }
    parser = parsers.get(Path(path).suffix.lower())
    if parser is None:
        raise InputError(f"The {what} '{path}' must be a .toml or a .yaml file.")
    text = read_text(path, what, MAX_MEGABYTES)
    try:
        document = parser(text)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"'{path}', line {line}: {error.problem}. Mend the YAML.") from None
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
    """Check and remove our format's version, and make the keys in ``files`` start from ``path``."""
    check_version(document, newest, path)
    document.pop("version", None)
    for key in files:
        if isinstance(document.get(key), str):
            named = Path(document[key].replace("\\", "/")).expanduser()
            document[key] = Path(path).expanduser().parent / named
