"""Parsing YAML without its surprising conversions, and within bounds of time and memory."""

import re
from collections.abc import Hashable
from typing import Any

import yaml

from mrope_env.filters.core.errors import InputError

MAX_VALUES = 500_000  # counting each alias as all that it stands for
MAX_DEPTH = 50
_TAG = "tag:yaml.org,2002:"
_Safe: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Safe):
    """Refuses a repeated key, of which PyYAML would silently keep the last.

    Dates stay text, and so do 010 and 1:30, which YAML 1.1 would read as 8 and 90.
    """

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        tag = super().resolve(kind, value, implicit)
        is_odd = tag in (f"{_TAG}int", f"{_TAG}float") and re.search(r"^[-+]?0[\d_]+$|:", value)
        return f"{_TAG}str" if is_odd or tag == f"{_TAG}timestamp" else tag

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    problem = f"the key '{key.value}' is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _check_size(text: str) -> None:
    """Count the values that a text stands for, before any is built."""
    count, sizes, opened = 0, {}, []
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.ScalarEvent):
            count += 1 + len(event.value) // 100
            sizes[event.anchor] = 1 + len(event.value) // 100
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            count, sizes[event.anchor] = count + 1, MAX_VALUES  # refuses an alias to itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        elif isinstance(event, yaml.AliasEvent):
            count += sizes.get(event.anchor, 0)
        if count > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise InputError(
                f"With its aliases written out, the YAML has over {MAX_VALUES:,} values or "
                f"{MAX_DEPTH} levels. Put long lists of points in a CSV file, and name that."
            )


def parse_yaml(text: str, typed: bool = True) -> Any:
    """Return a text's one document. Unless it is ``typed``, every value in it stays text."""
    _check_size(text)
    loader = _Loader if typed else yaml.BaseLoader
    documents = [found for found in yaml.load_all(text, loader) if found is not None]
    if len(documents) > 1:
        raise ValueError("it holds several documents")
    return documents[0] if documents else None
