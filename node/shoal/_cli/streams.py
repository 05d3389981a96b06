"""The files and pipes that commands write themselves."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from shoal._platform.files import sync_file
from shoal._platform.pipes import descriptor_of, is_output_stream, write_stdout
from shoal._store.detection import is_repo_file
from shoal.errors import InvalidInput
from shoal_protocol.buffers import Buffer

Write = Callable[[Buffer], object]


@contextmanager
def writing(path: str, force: bool, secret: bool = False) -> Iterator[Write]:
    """A file appears under its name only once it is whole."""
    if path == "-":
        yield write_stdout
    elif is_output_stream(path):
        # Opening /dev/fd/N anew would empty a file that the shell opened for appending.
        descriptor = descriptor_of(path)
        with open(path if descriptor is None else os.dup(descriptor), "wb") as stream:
            yield stream.write
    else:
        _check_destination(path, force)
        with _replacing(path, 0o600 if secret else 0o666, force) as write:
            yield write


def _check_destination(path: str, force: bool) -> None:
    folder, name = os.path.split(path)
    if not name or os.path.isdir(path):
        raise InvalidInput(f"{path!r} names a folder. Give the path of the file to make.")
    if is_repo_file(os.path.join(os.path.realpath(folder), name)):
        raise InvalidInput(f"{path} is a part of a Shoal repo. Choose another name.")
    if not os.path.lexists(path):
        return
    if stat.S_IFMT(os.lstat(path).st_mode) not in (stat.S_IFREG, stat.S_IFLNK):
        raise InvalidInput(f"{path} is a device or a socket. Redirect the output to write to it.")
    if not force:
        raise InvalidInput(f"{path} exists already. Choose another name, or pass --force.")


@contextmanager
def _replacing(path: str, mode: int, force: bool) -> Iterator[Write]:
    partial = os.path.join(os.path.dirname(path), f".shoal-{os.urandom(6).hex()}.part")
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            yield file.write
            file.flush()
            sync_file(file.fileno())
        _check_destination(path, force)  # A file may have appeared meanwhile.
        os.replace(partial, path)
    except OSError as error:
        if error.filename == partial:
            error.filename = path
        raise
    finally:
        with suppress(OSError):
            os.unlink(partial)
