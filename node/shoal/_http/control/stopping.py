"""Asking a daemon to stop, and waiting until it has."""

import fcntl
import os
import select
import time
from contextlib import suppress

from shoal._http.control.client import ControlRequest
from shoal._http.control.daemon_file import DaemonAddress, find_daemon
from shoal._http.control.wire import Document, NodeStopped
from shoal.errors import Stalled

_POLL_SECONDS = 0.02


def stop_daemon(repo: str, daemon: DaemonAddress, timeout: float) -> None:
    """Blocks until the repo is free, and the daemon's process has ended."""
    deadline, process = time.monotonic() + timeout, None
    try:
        with suppress(NodeStopped):  # It was on its way out already.
            process = ControlRequest(daemon, timeout).run("stop", {}, None, None, None)["process"]
        # A daemon that takes the repo over at once must not be mistaken for the old one.
        while is_held(repo) and find_daemon(repo) in (daemon, None):
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(_POLL_SECONDS)
        if process:
            _await_exit(process, max(0, deadline - time.monotonic()))
    except TimeoutError:
        raise Stalled(
            f"the daemon (process {daemon.pid}) has not stopped within {timeout:g} s. "
            "Killing it loses nothing that it has acknowledged."
        ) from None


def is_held(repo: str) -> bool:
    """Whether any process has the repo open."""
    try:
        with open(os.path.join(repo, "lock"), "rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    return False


def describe_process() -> Document:
    """A process ID means something only within its namespace, which a container changes."""
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = None
    return {"pid": os.getpid(), "namespace": namespace}


def _await_exit(process: Document, seconds: float) -> None:
    """Only Linux can wait for another's child. Elsewhere, the free repo has to do."""
    if process["namespace"] != describe_process()["namespace"] or not hasattr(os, "pidfd_open"):
        return
    try:
        descriptor = os.pidfd_open(process["pid"])
    except OSError:
        return
    try:
        exits = select.poll()
        exits.register(descriptor, select.POLLIN)
        if not exits.poll(seconds * 1000):
            raise TimeoutError
    finally:
        os.close(descriptor)
