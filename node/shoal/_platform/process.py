"""This process as others see it: naming it, waiting for its end, and reporting to systemd."""

import os
import select
import signal
import socket
from contextlib import suppress
from typing import TypedDict


class ProcessId(TypedDict):
    pid: int
    namespace: str | None


def describe_process() -> ProcessId:
    """A process ID means something only within its namespace, which a container changes."""
    try:
        namespace = os.readlink("/proc/self/ns/pid")
    except OSError:
        namespace = None
    return {"pid": os.getpid(), "namespace": namespace}


def await_exit(process: ProcessId, seconds: float) -> None:
    """Wait for a process that is not our child. Only Linux can; elsewhere this returns at once."""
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


def is_being_killed(thread: int) -> bool:
    """Whether a thread that waits in the kernel has a fatal signal pending. Linux shows every
    such signal as SIGKILL."""
    with suppress(OSError), open(f"/proc/{thread}/status", "rb") as status:
        pending = (line for line in status if line.startswith((b"SigPnd:", b"ShdPnd:")))
        return any(int(line.split()[1], 16) >> (signal.SIGKILL - 1) & 1 for line in pending)
    return False


def notify_service_manager(state: bytes) -> None:
    """The protocol of sd_notify(3), for a unit with Type=notify."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link, suppress(OSError):
            link.sendto(state, "\0" + address[1:] if address[0] == "@" else address)
