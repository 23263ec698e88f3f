"""Reading text as users' programs save it, and writing files whole or not at all."""

import codecs
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mrope_env.filters.core.errors import InputError

PathLike = str | os.PathLike[str]

_MARKS = (  # UTF-32 comes first, since its mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head[1::2].count(0) > len(head) // 4:
        return "utf-16-le"
    return "utf-16-be" if head[0::2].count(0) > len(head) // 4 else "utf-8"


def read_bytes(path: PathLike, what: str, max_megabytes: int) -> bytes:
    """Return a file's content. One that is too large is refused unread."""
    limit = max_megabytes * 1_000_000
    try:
        with Path(path).expanduser().open("rb") as file:
            size = os.fstat(file.fileno()).st_size
            data = b"" if size > limit else file.read(size or limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read the {what} '{path}': {error.strerror}.") from None
    if max(size, len(data)) > limit:
        raise InputError(f"'{path}' is over the {max_megabytes} MB limit for a {what}. Split it.")
    return data


def decode(data: bytes, code_page: str = "utf-8") -> str:
    """Return text with Unix line ends, from UTF-8, UTF-16 or UTF-32.

    Anything else is read in ``code_page``, with U+FFFD for each byte that it does not explain.
    """
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(code_page if encoding == "utf-8" else encoding, errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def read_text(path: PathLike, what: str, max_megabytes: int) -> str:
    """Return the text of a file that can only be text."""
    data = read_bytes(path, what, max_megabytes)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"'{path}' is a workbook or an archive. Save the {what} as plain text.")
    return decode(data)


def check_version(record: Mapping[str, Any], newest: int, source: PathLike) -> int:
    """Return a file's format version, 1 if it gives none, and refuse one that is too new."""
    version = record.get("version", 1)
    version = str(version).removesuffix(".0")
    if not version.isdecimal() or int(version) < 1:
        raise InputError(f"'{source}' has version = {version}. It must be a whole number from 1.")
    if int(version) > newest:
        raise InputError(
            f"'{source}' has format version {version}, and this release reads up to {newest}. "
            "Upgrade mrope-env to open it."
        )
    return int(version)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which takes the place of ``path`` on success."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    draft = final.with_name(f".{final.stem}.{secrets.token_hex(4)}{final.suffix}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Lock a folder against other runs. The system releases the lock however this process ends."""
    import filelock  # imported late, since its audit hook makes every id() ten times slower

    folder.mkdir(parents=True, exist_ok=True)
    try:
        claim = filelock.FileLock(folder / ".lock").acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to '{folder}'. Wait for it, or choose another --out."
        ) from None
    with claim:
        yield


def new_folder(parent: PathLike, name: str) -> Path:
    """Create ``parent/name``, or ``name-2`` and so on, so that no earlier result is overwritten."""
    number = 1
    while True:
        folder = Path(parent) / (name if number == 1 else f"{name}-{number}")
        try:
            folder.mkdir(parents=True)
        except FileExistsError:
            number += 1
        else:
            return folder
