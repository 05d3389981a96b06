"""Runs an operation: in the repo's daemon if there is one, and otherwise in this process."""

import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

from shoal._cli.options import chosen_repo, json_wanted
from shoal._cli.output import note, report
from shoal._cli.progress_bar import ProgressBar
from shoal._cli.streams import Write, writing
from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DaemonAddress, find_daemon
from shoal._http.control.wire import Document
from shoal._paths import absolute
from shoal._platform.pipes import write_stdout
from shoal._store.detection import is_repo
from shoal.errors import InvalidInput, RepoBusy

T = TypeVar("T")

REPO_WAIT_SECONDS = 10.0
"""How long to wait for a repo that another command holds, or a daemon that is starting."""
_WAITING: Document = {
    "done_bytes": 0,
    "total_bytes": None,
    "peers": {},
    "waiting_for": "another process holds the repo",
}


def run(
    operation: str,
    arguments: Document | None = None,
    *,
    source: Iterator[bytes] | None = None,
    sink: Write | None = None,
    repo: str | None = None,
    invite: str | None = None,
) -> Document:
    """With an `invite`, the node that is started on `repo` joins that swarm."""
    repo = repo or chosen_repo()
    bar = ProgressBar()
    # Progress would garble content on its way to the same terminal, or to a pager.
    visible = sys.stderr.isatty() and (sink is not write_stdout or _stdout_is_file())
    show = bar.show if visible else lambda progress: None
    request = (operation, arguments or {}, source, sink, show)

    def in_process() -> Document:
        from shoal._cli.in_process import call_in_process

        return call_in_process(repo, invite, *request)

    try:
        outcome = once_free(repo, in_process, lambda: show(_WAITING))
        result = (
            ControlRequest(outcome).run(*request) if isinstance(outcome, DaemonAddress) else outcome
        )
    finally:
        bar.clear()
    warn(result)
    return result


def warn(result: Document) -> None:
    for warning in result.get("warnings", ()):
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
    operation: str, arguments: Document, path: str, force: bool, secret: bool = False
) -> None:
    """For an operation whose output is binary. The path `-` is stdout."""
    if path == "-" and (sys.stdout.isatty() or json_wanted()):
        raise InvalidInput("this output is binary. Name a file for it with -o.")
    if force and path != "-":
        require_no_pin_rests_on(path)
    with writing(path, force, secret) as sink:
        result = run(operation, arguments, sink=sink)
    if path != "-":
        report({**result, "path": path}, [path])


def require_no_pin_rests_on(path: str) -> None:
    """Before a path is replaced by anything but the repo's own node, which checks for itself."""
    if os.path.lexists(path) and is_repo(chosen_repo()):
        folder, name = os.path.split(path)
        run("replaceable", {"path": absolute(os.path.join(os.path.realpath(folder), name))})


def _stdout_is_file() -> bool:
    return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
