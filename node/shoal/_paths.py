"""Local paths, as callers give them and as they cross from one process to another.

A file name is bytes. Inside Shoal it is spelled as UTF-8 text, with surrogate escapes for the
bytes that are not UTF-8, whatever the locale: a daemon's need not be its caller's.
"""

import os
import stat

from shoal.errors import InvalidInput

PARTIAL_PREFIX = ".shoal-partial-"
"""Begins the name of a folder that holds an unfinished download."""

_GENERATED_FILES = ("/proc/", "/sys/")
_STANDARD_STREAMS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}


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


def descriptor_of(path: str) -> int | None:
    """The descriptor of this process that a path like /dev/fd/63 stands for."""
    folder, _, number = path.rpartition("/")
    if folder in ("/dev/fd", "/proc/self/fd") and number.isdecimal():
        return int(number)
    return _STANDARD_STREAMS.get(path)


def is_input_stream(path: str) -> bool:
    """Whether the caller must read it to its end itself: a pipe, or a file such as those in
    /proc, which has no size and may differ from one process to the next."""
    if path == os.devnull or descriptor_of(path) is not None:
        return True
    kind = _kind(path)
    generated = kind == stat.S_IFREG and os.path.realpath(path).startswith(_GENERATED_FILES)
    return generated or kind == stat.S_IFIFO


def stream_name(path: str) -> str | None:
    """What to call the content of an input stream, if the path says anything about it."""
    anonymous = path in ("-", os.devnull) or descriptor_of(path) is not None
    return None if anonymous else from_local(os.path.basename(path))


def is_output_stream(path: str) -> bool:
    """Whether it is written to and never replaced: a pipe, a terminal, /dev/null."""
    return descriptor_of(path) is not None or _kind(path) in (stat.S_IFIFO, stat.S_IFCHR)


def _kind(path: str) -> int | None:
    try:
        return stat.S_IFMT(os.stat(path).st_mode)
    except (OSError, ValueError):
        return None
