"""Wall time, CPU time and peak memory of commands and the daemons that work for them."""

import os
import stat
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from shoal._settings import MIB
from shoal_simnet._bench.harness import Sample
from shoal_simnet._real import Command, Process, resource_usage
from shoal_simnet._real.process import wait_for

IDLE_POLL_SECONDS = 0.1
MAX_IDLE_POLLS = 200
SETTLED_SECONDS = 0.5
MAX_SETTLED_CPU_SHARE = 0.05
MAX_SETTLING_SECONDS = 600
STAT_BLOCK_BYTES = 512


class CpuTime(NamedTuple):
    main_thread_seconds: float
    """A Shoal node runs its event loop on the main thread."""
    total_seconds: float


class Meter:
    """Measures from the moment it is created. It first waits until `daemons` are idle."""

    def __init__(self, *daemons: Process) -> None:
        wait_until_idle(*daemons)
        os.sync()  # Otherwise this contender would pay for the previous one's unsynced writes.
        self._pids = [daemon.pid for daemon in daemons]
        for pid in (*self._pids, os.getpid()):
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # Resets the peak resident memory.
        self._cpu_before = _cpu_seconds(daemons) + time.process_time()
        self._cpu_times_before = {pid: _cpu_time(pid) for pid in self._pids}
        self._written_before = {pid: _written_bytes(pid) for pid in self._pids}
        self._commands_cpu = 0.0
        self._commands_main_thread = 0.0
        self._commands_peak = 0
        self._began = time.perf_counter()

    def run(self, *commands: Command) -> list[bytes]:
        """Run the commands in parallel, and return the output of each."""
        with ExitStack() as stack:
            waits = [self._start(command, stack) for command in commands]
            return [wait() for wait in waits]

    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    def cpu_time(self, daemon: Process | None) -> CpuTime:
        """What `daemon` has used so far or, for None, what the commands have used."""
        if daemon is None:
            return CpuTime(self._commands_main_thread, self._commands_cpu)
        before, now = self._cpu_times_before[daemon.pid], _cpu_time(daemon.pid)
        main_thread = now.main_thread_seconds - before.main_thread_seconds
        # The total is counted in clock ticks, so over a short time it can be the smaller one.
        return CpuTime(main_thread, max(main_thread, now.total_seconds - before.total_seconds))

    def written_bytes(self, daemon: Process) -> int:
        """What `daemon` has passed to `write` and its relatives. `send` is not one of them."""
        return _written_bytes(daemon.pid) - self._written_before[daemon.pid]

    def sample(self, value: float | None = None) -> Sample:
        """The CPU time and memory used so far, with `value` or else the elapsed seconds."""
        seconds = self.elapsed()
        used = [resource_usage(pid) for pid in self._pids]
        cpu = self._commands_cpu + time.process_time() + sum(each.cpu_seconds for each in used)
        peak = max([self._commands_peak, *(each.peak_resident_bytes for each in used)])
        return Sample(seconds if value is None else value, cpu - self._cpu_before, peak or None)

    def _start(self, command: Command, stack: ExitStack) -> Callable[[], bytes]:
        out = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        err = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        child = subprocess.Popen(
            command.words, env=command.env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
        )
        stack.enter_context(child)
        stack.callback(child.kill)

        def wait() -> bytes:
            # WNOWAIT leaves the ended process in /proc, where its main thread's time still shows.
            os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
            self._commands_main_thread += _main_thread_seconds(child.pid)
            _, status, usage = os.wait4(child.pid, 0)
            child.returncode = os.waitstatus_to_exitcode(status)
            self._commands_cpu += usage.ru_utime + usage.ru_stime
            # A child inherits its parent's peak memory, so only a higher value is the child's own.
            if usage.ru_maxrss * 1024 > resource_usage(os.getpid()).peak_resident_bytes + MIB:
                self._commands_peak = max(self._commands_peak, usage.ru_maxrss * 1024)
            out.seek(0)
            err.seek(0)
            command.check(child.returncode, err.read())
            return out.read()

        return wait


def measure(commands: Sequence[Command], *daemons: Process) -> Sample:
    meter = Meter(*daemons)
    meter.run(*commands)
    return meter.sample()


def wait_until_idle(*daemons: Process) -> None:
    """Wait until the daemons use almost no CPU: they may be starting, or tidying their stores."""
    if not daemons:
        return
    for _ in range(MAX_IDLE_POLLS):
        before = _cpu_seconds(daemons)
        time.sleep(IDLE_POLL_SECONDS)
        if _cpu_seconds(daemons) - before < IDLE_POLL_SECONDS / 4:
            return


def wait_until_settled(*processes: Process) -> None:
    """A stricter `wait_until_idle`: it needs a longer quiet spell, and fails if none comes."""

    def cpu_seconds() -> float:
        for process in processes:
            process.require_running()
        return _cpu_seconds(processes)

    def quiet() -> bool:
        before = cpu_seconds()
        time.sleep(SETTLED_SECONDS)
        return cpu_seconds() - before < SETTLED_SECONDS * MAX_SETTLED_CPU_SHARE

    wait_for(quiet, "the contenders to become idle", MAX_SETTLING_SECONDS)


def _cpu_seconds(daemons: Sequence[Process]) -> float:
    return sum(resource_usage(daemon.pid).cpu_seconds for daemon in daemons)


def _cpu_time(pid: int) -> CpuTime:
    return CpuTime(_main_thread_seconds(pid), resource_usage(pid).cpu_seconds)


def _main_thread_seconds(pid: int) -> float:
    nanoseconds = Path(f"/proc/{pid}/task/{pid}/schedstat").read_text().split()[0]
    return int(nanoseconds) / 1e9


def _written_bytes(pid: int) -> int:
    counters = dict(line.split(":") for line in Path(f"/proc/{pid}/io").read_text().splitlines())
    return int(counters["wchar"])


def read_into_cache(path: Path) -> None:
    """Read a file, or every file in a folder, so that a sender does not have to wait for its disk.

    A virtual machine may drop the cached pages that have lain idle during the others' turns.
    """
    buffer = bytearray(MIB)
    in_folders = (os.path.join(at, name) for at, _, names in os.walk(path) for name in names)
    for each in in_folders if path.is_dir() else [str(path)]:
        if os.path.isfile(each):
            # A running daemon may delete a file at any time.
            with suppress(FileNotFoundError), open(each, "rb", buffering=0) as file:
                while file.readinto(buffer):
                    pass


def allocated_bytes(path: Path) -> int:
    """The disk space that a file, or a folder with all that is in it, takes up."""
    try:
        status = path.lstat()
        entries = list(path.iterdir()) if stat.S_ISDIR(status.st_mode) else []
    except FileNotFoundError:  # A running daemon may delete a file at any time.
        return 0
    return status.st_blocks * STAT_BLOCK_BYTES + sum(map(allocated_bytes, entries))
