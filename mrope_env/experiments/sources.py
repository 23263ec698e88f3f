"""Finding the files that a campaign's trials read, and checking that they have not changed."""

import hashlib
import inspect
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from mrope_env import __version__
from mrope_env.agents.loading import saved_model
from mrope_env.config.layers import merge
from mrope_env.config.task import FUNCTIONS
from mrope_env.config.world import FILE_SETTINGS
from mrope_env.experiments.campaign import Plan
from mrope_env.files.callables import import_module_of
from mrope_env.files.flight_log import Record
from mrope_env.files.maps import is_read, read_map
from mrope_env.files.options import TableOptions, is_source
from mrope_env.filters.core.errors import InputError


def _files_of(settings: Record) -> Iterator[str]:
    for name in FILE_SETTINGS:
        if is_source(settings.get(name)):
            yield str(TableOptions.of(settings[name]).file)
    if (source := settings.get("map")) is not None and not is_read(source):
        site = read_map(source)
        yield from (site.file, *site.other_files)
    for name in ("policy", *FUNCTIONS):
        value = str(settings.get(name, ""))
        if name == "policy" and value and (model := saved_model(value)):
            yield str(model)
        elif ":" in value:
            module = import_module_of(name, value)
            if getattr(module, "__file__", None):
                path = Path(inspect.getfile(module))
                yield str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


@lru_cache(maxsize=10_000)
def _digest(path: Path, *stamp: int) -> str:
    """Return a file's SHA-256. ``stamp`` only serves to renew the cache when the file changes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest_now(name: str) -> str | None:
    try:
        status = (path := Path(name).expanduser()).stat()
        return _digest(path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return None


def check_unchanged(plan: Plan) -> None:
    """Refuse to go on if a file differs from the one that the plan was made with."""
    for name, digest in (plan.files or {}).items():
        if (now := _digest_now(name)) != digest:
            raise InputError(
                f"'{name}' {'has changed' if now else 'cannot be read from here'} since the "
                "campaign began, and two files' results must not mix. Put it back, or change --out."
            )


def with_sources(plan: Plan, has_results: bool) -> Plan:
    """Return a plan that is about to be flown, with the digest of each file that it names."""
    if has_results and plan.release != __version__:
        warnings.warn(
            f"This campaign was begun with release {plan.release}, and {__version__} may fly a "
            "mission differently. For results of one release, change --out.",
            stacklevel=2,
        )
    if plan.files is not None:
        return plan
    cells = (merge(plan.base, cell.settings) for study in plan.studies for cell in study.cells)
    files = {name: _digest_now(name) for settings in cells for name in _files_of(settings)}
    if has_results and files:
        warnings.warn(
            f"This campaign has no record of what {', '.join(files)} held when it began. If any "
            "has changed since, change --out.",
            stacklevel=2,
        )
    return replace(plan, files=files)
