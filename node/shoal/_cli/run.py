"""Runs an operation: in the repo's daemon if there is one, and otherwise in this process."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from shoal._cli.options import chosen_repo, json_wanted
from shoal._cli.output import note, report
from shoal._cli.progress_bar import ProgressBar
from shoal._cli.streams import writing
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DaemonAddress, find_daemon
from shoal._operations.get import CheckReplaceable
from shoal._operations.operation import Json, Operation, Out, warnings_in
from shoal._paths import absolute
from shoal._platform.pipes import write_stdout
from shoal._runtime.progress import ProgressState
from shoal._store.detection import is_repo
from shoal.errors import InvalidInput, RepoBusy
from shoal_protocol.buffers import Buffer

T = TypeVar("T")

REPO_WAIT_SECONDS = 10.0
"""How long to wait for a repo that another command holds, or a daemon that is starting."""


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
    """Do `work`, which takes the repo, unless a daemon has it: then give that daemon."""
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
        require_no_pin_rests_on(path)
    with writing(path, force, secret) as sink:
        result = run(request, sink=sink)
    if path != "-":
        report({**result, "path": path}, [path])


def require_no_pin_rests_on(path: str) -> None:
    """Before a path is replaced by anything but the repo's own node, which checks for itself."""
    if os.path.lexists(path) and is_repo(chosen_repo()):
        folder, name = os.path.split(path)
        run(CheckReplaceable(absolute(os.path.join(os.path.realpath(folder), name))))


def _stdout_is_file() -> bool:
    return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
