"""Reading and writing bytes and text safely."""

import codecs
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from cfbeam.errors import InputError

MOST_DATA_BYTES = 8 * 2**30
MOST_TEXT_BYTES = 16 * 2**20
PARTIAL = ".partial"


def existing(path: Path, most_bytes: int = MOST_DATA_BYTES) -> Path:
    """`path`, if it is a readable file that is neither empty nor too large."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: no permission to read it")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty")
    if size > most_bytes:
        raise InputError(f"{path}: {size / 2**20:,.0f} MiB is over the limit of {most_bytes / 2**20:,.0f} MiB")
    return path


def read_text(path: Path, most_bytes: int = MOST_TEXT_BYTES) -> str:
    """The file's text in whichever encoding an editor or spreadsheet saved it, with \\n line ends."""
    raw = existing(path, most_bytes).read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8", "latin-1"]  # digits and keys are ASCII, so the code page changes no value
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            text = re.sub(r"[\x80-\x9f]", "?", text)  # what Latin-1 makes of other code pages' letters
            text = text.replace("\ufeff", "").replace("\xa0", " ").replace("\u2212", "-").rstrip("\x1a")
            return re.sub(r"\r+\n?", "\n", text)
    raise InputError(f"{path}: not a text file, or truncated")


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A file to write. `path` gets all of it or stays unchanged, even if the process dies or the disk fills."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def file_name(name: str) -> str:
    """A user's name as one harmless path component. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_-")[-48:]
    return plain if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:6]}"
