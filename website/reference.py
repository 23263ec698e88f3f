"""The reference of settings, presets and commands, written from the code.

A page asks for a part with a comment on a line of its own, such as ``<!-- commands -->`` or
``<!-- fields: mrope_env.hardware:Fleet -->``. mkdocstrings writes the functions and classes.
"""

import inspect
import json
import pkgutil
import re
import types
import typing
from collections.abc import Iterator
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from mrope_env import Config
from mrope_env.cli import app
from mrope_env.config.presets import PRESETS
from mrope_env.config.tuning import TUNABLE
from mrope_env.files.maps.model import Map

REQUEST = re.compile(r"^<!-- (\w+)(?:: (.*))? -->$", re.MULTILINE)
BOUNDS = {"ge": "at least", "gt": "over", "le": "at most", "lt": "under"}
TYPE_NAMES = {float: "number", int: "integer", bool: "true or false", str: "text", dict: "table"}


def _members(annotation: Any) -> Iterator[Any]:
    """Yield each type that an annotation allows, apart from None."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (typing.Union, types.UnionType, typing.Annotated):
        for member in arguments[: 1 if origin is typing.Annotated else None]:
            yield from _members(member)
    elif annotation is not types.NoneType:
        yield annotation


def _table_in(field: FieldInfo) -> type[BaseModel] | None:
    """Return the group of settings that a field holds, alone or in a list, if it holds one."""
    for member in _members(field.annotation):
        kind = (*typing.get_args(member), member)[0]
        if inspect.isclass(kind) and issubclass(kind, BaseModel) and kind is not Map:
            return kind
    return None


def _facts(field: FieldInfo) -> str:
    """Say which values a field takes, and its default. Its description explains a compound one."""
    kinds = []
    for member in _members(field.annotation):
        if typing.get_origin(member) is typing.Literal:
            kinds += [f"`{choice}`" for choice in typing.get_args(member)]
        elif member in TYPE_NAMES:
            kinds.append(TYPE_NAMES[member])
    bounds = [
        f"{words} {getattr(bound, key):,}".removesuffix(".0")
        for bound in field.metadata
        for key, words in BOUNDS.items()
        if hasattr(bound, key)
    ]
    values = ", ".join(filter(None, [" or ".join(kinds), " and ".join(bounds)]))
    if field.is_required():
        default = "**Required.**"
    elif field.default_factory or field.default is None or _table_in(field):
        default = ""
    else:
        default = f"**Default:** `{json.dumps(field.default)}`."
    return f"{default} **Values:** {values}." if values else default


def _entries(model: type[BaseModel], prefix: str, anchor: str) -> Iterator[str]:
    for key, field in model.model_fields.items():
        name = prefix + key
        yield f"### `{name}` {{#{anchor}{name}}}"
        yield f"{field.description}\n\n{_facts(field)}"
        in_config = Config.model_fields[key] if issubclass(Config, model) else field
        if in_config.description != field.description:
            yield f"**In an environment:** {in_config.description}"
        if issubclass(Config, model) and key in TUNABLE:
            yield "You can [change it](../tasks.md#changing-settings-as-you-go) during training."
        if table := _table_in(field):
            yield from _entries(table, f"{name}.", anchor)


def settings(path: str) -> Iterator[str]:
    """Yield an entry for each setting of a group, which links find by its bare name."""
    return _entries(pkgutil.resolve_name(path), "", "")


def fields(path: str) -> Iterator[str]:
    """Yield an entry for each field of a model, which links find by its full name."""
    return _entries(pkgutil.resolve_name(path), "", path.replace(":", ".") + ".")


def presets(_: None) -> Iterator[str]:
    """Yield what each preset changes from the defaults."""
    for name, changes in PRESETS.items():
        if changes:
            yield f"### `{name}` {{#preset-{name}}}"
            yield ", ".join(f"[`{key}`](#{key}) = `{json.dumps(v)}`" for key, v in changes.items())


def _option(option: Any) -> str:
    """Return a row of a command's table."""
    is_argument = option.param_type_name == "argument"
    names = [option.name.upper()] if is_argument else [*option.opts, *option.secondary_opts]
    text = re.sub(r"[|<*_]", r"\\\g<0>", option.help or "").replace("\\<", "&lt;")
    if option.default is True:
        text += " On by default."
    elif option.default is not None and option.default is not False:
        text += f" Default: `{option.default}`."
    return f"| {', '.join(f'`{name}`' for name in names)} | {' '.join(text.split())} |"


def commands(_: None) -> Iterator[str]:
    """Yield each command's description, and a table of its arguments and options."""
    for name, command in typer.main.get_command(app).commands.items():
        yield f"## mrope {name}"
        yield inspect.cleandoc(command.help)
        yield "\n".join(["| Option | Meaning |", "| --- | --- |", *map(_option, command.params)])


def filled_in(markdown: str) -> str:
    """Replace each request by the part that it asks for."""
    parts = {part.__name__: part for part in (settings, fields, presets, commands)}
    return REQUEST.sub(lambda request: "\n\n".join(parts[request[1]](request[2])), markdown)
