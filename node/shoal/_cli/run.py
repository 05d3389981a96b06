"""Runs an operation, in the repo's daemon or else in this process, and saves its output."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple, TypeVar

from shoal._cli.options import chosen_repo, json_wanted
from shoal._cli.output import note, report
from shoal._cli.progress_bar import ProgressBar
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DaemonAddress, find_daemon
from shoal._operations.get import CheckReplaceable
from shoal._operations.operation import Operation
from shoal._operations.types import Json, Out, warnings_in
from shoal._paths import absolute
from shoal._platform.files import sync_file
from shoal._platform.pipes import descriptor_of, is_output_stream, write_stdout
from shoal._progress import ProgressState
from shoal._store.detection import is_repo, is_repo_file
from shoal.errors import InvalidInput, RepoBusy
from shoal_protocol import Buffer

T = TypeVar("T")

REPO_WAIT_SECONDS = 10.0
"""How long to wait for a repo that another command holds, or a daemon that is starting."""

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


class Guest(NamedTuple):
    """A node of its own for one transfer from a private swarm."""

    repo: str
    invite: str


def run(
    request: Operation[Json, Out],
    *,
    source: Iterator[bytes] | None = None,
    sink: Callable[[Out], object] | None = None,
    guest: Guest | None = None,
) -> Json:
    repo, invite = guest or (chosen_repo(), None)
    bar = ProgressBar()
    # Progress would garble content on its way to the same terminal, or to a pager.
    visible = sys.stderr.isatty() and (sink is not write_stdout or _stdout_is_file())
    show = bar.show if visible else lambda progress: None
    waiting = ProgressState(waiting_for="another process holds the repo").report()

    def in_process() -> Json:
        from shoal._cli.in_process import call_in_process

        return call_in_process(repo, invite, request, source, sink, show)

    try:
        result = once_free(repo, in_process, lambda: show(waiting))
        if isinstance(result, DaemonAddress):
            result = ControlRequest(result).run(request, source, sink, show)
    finally:
        bar.clear()
    warn(result)
    return result


def warn(result: Mapping[str, object]) -> None:
    for warning in warnings_in(result):
        note(f"shoal: warning: {warning}")


def once_free(repo: str, work: Callable[[], T], on_busy: Callable[[], object]) -> T | DaemonAddress:
    """Do `work`, which locks the repo, once the repo is free. If a daemon has it, give that."""
    deadline = None
    while not (daemon := find_daemon(repo)):
        try:
            return work()
        except RepoBusy:
            if deadline is None:
                deadline = time.monotonic() + REPO_WAIT_SECONDS
                on_busy()
            elif time.monotonic() > deadline:
                raise
        time.sleep(0.05)
    return daemon


def run_to_file(
    request: Operation[Json, Buffer], path: str, force: bool, secret: bool = False
) -> None:
    """For an operation whose output is binary. The path `-` is stdout."""
    if path == "-" and (sys.stdout.isatty() or json_wanted()):
        raise InvalidInput("this output is binary. Name a file for it with -o.")
    if force and path != "-":
        require_unpinned(path)
    with writing(path, force, secret) as sink:
        result = run(request, sink=sink)
    if path != "-":
        report({**result, "path": path}, [path])


def require_unpinned(path: str) -> None:
    """Raise if a pin is served in place from a path that this process is about to replace."""
    if os.path.lexists(path) and is_repo(chosen_repo()):
        folder, name = os.path.split(path)
        run(CheckReplaceable(absolute(os.path.join(os.path.realpath(folder), name))))


def _stdout_is_file() -> bool:
    return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
