"""Local paths, as callers give them and as they cross from one process to another.

A file name is bytes. Inside Shoal it is spelled as UTF-8 text, with surrogate escapes for the
bytes that are not UTF-8, whatever the locale: a daemon's need not be its caller's.
"""

import os

from shoal.errors import InvalidInput

PARTIAL_PREFIX = ".shoal-partial-"
"""Begins the name of a folder that holds an unfinished download."""


def to_text(name: bytes) -> str:
    return name.decode(errors="surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def to_local(text: str) -> str:
    """The same name as this process's `open` takes it."""
    return os.fsdecode(to_bytes(text))


def from_local(name: str) -> str:
    try:
        return to_text(os.fsencode(name))
    except UnicodeEncodeError:
        return name  # This locale cannot spell it, so UTF-8 is the only reading.


def absolute(path: str) -> str:
    """A path of this process, for an operation. A trailing slash is kept."""
    if not path:
        raise InvalidInput("the path is empty.")
    if "\0" in path:
        raise InvalidInput(f"{path!r} is not a path.")
    return from_local(path if os.path.isabs(path) else os.path.join(os.getcwd(), path))


def shown(name: bytes) -> str:
    """Quoted, with whatever could upset a terminal or a log escaped."""
    return repr(to_text(name))


def is_within(path: bytes, folder: bytes) -> bool:
    """Whether `path` is the folder or lies in it, going by their spelling."""
    return path == folder or path.startswith(os.path.join(folder, b""))
