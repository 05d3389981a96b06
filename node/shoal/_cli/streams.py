"""The files, pipes and terminals that commands read and write themselves.

Stdin and stdout are used unbuffered: a thread may be blocked on them when Ctrl-C ends the
process, and Python aborts if that thread holds a buffer's lock. A parent process may have
left them non-blocking.
"""

import os
import select
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from shoal.errors import InvalidInput

READ_BYTES = 1024 * 1024

Write = Callable[[bytes], object]


def is_stream(path: str) -> bool:
    """Whether the path means something only to this process, as `<(command)` does."""
    return path in ("-", "/dev/null", "/dev/stdin", "/dev/stdout") or path.startswith(
        ("/dev/fd/", "/proc/self/fd/")
    )


def absolute(path: str) -> str:
    """For the daemon, whose working directory is not ours."""
    if not path:
        raise InvalidInput("the path is empty.")
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)


@contextmanager
def reading(path: str) -> Iterator[Iterator[bytes]]:
    with open(0 if path == "-" else path, "rb", buffering=0, closefd=path != "-") as file:

        def read() -> bytes:
            while (piece := file.read(READ_BYTES)) is None:
                select.select([file], [], [])
            return piece

        yield iter(read, b"")


def write_stdout(data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(sys.stdout.fileno(), rest) :]
        except BlockingIOError:
            select.select([], [sys.stdout], [])


@contextmanager
def writing(path: str, force: bool, secret: bool = False) -> Iterator[Write]:
    """A file appears under its name only once it is whole."""
    if path == "-":
        yield write_stdout
    elif is_stream(path) or (os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)):
        with open(path, "wb") as stream:
            yield stream.write
    elif os.path.lexists(path) and not force:
        raise InvalidInput(f"{path} exists already. Choose another name, or pass --force.")
    else:
        with _replacing(path, 0o600 if secret else 0o666) as write:
            yield write


@contextmanager
def _replacing(path: str, mode: int) -> Iterator[Write]:
    partial = os.path.join(os.path.dirname(path), f".shoal-{os.urandom(6).hex()}.part")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file.write
            file.flush()
            os.fsync(file)
        os.replace(partial, path)
    except OSError as error:
        if error.filename == partial:
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(partial)
