"""rsync, scp and sendme as contenders. Each fetches from a sender that is ready already."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from shoal_simnet._bench.harness import Bench, Sample
from shoal_simnet._bench.meter import Meter, measure, read_into_cache
from shoal_simnet._bench.trials import checked_copy
from shoal_simnet._real import Command, NetnsLan
from shoal_simnet._real.process import LOOPBACK, Machine, started
from shoal_simnet._real.sendme import SendmeSender
from shoal_simnet._real.ssh import SshServer
from shoal_simnet._real.tools import require_tool

RSYNC, SCP, SENDME = "rsync over ssh", "scp", "sendme"
SFTP_BUFFER_BYTES = 255 * 1024
RSYNC_NOTE = (
    "rsync encrypts with ssh's AES-128-GCM and compares a checksum of each file. It does not "
    "sync. Its time includes ssh's handshake."
)
SCP_NOTE = "scp encrypts in the same way, and neither checks the files nor syncs them."
SENDME_NOTE = (
    "sendme encrypts with QUIC, verifies with BLAKE3 and syncs its store. Only `receive` is timed."
)
NO_SENDME_NOTE = "sendme was left out, so the targets that name it were not checked."


class SshTools:
    """Makes trials in which `receiver` fetches from `server`."""

    def __init__(self, bench: Bench, server: SshServer, receiver: Machine) -> None:
        self._bench = bench
        self._server = server
        self._receiver = receiver

    def rsync(self, original: Path, *flags: str) -> Callable[[], Sample]:
        shell = self._server.remote_shell
        # With no old copy to compare with, the delta algorithm and a temporary name only cost time.
        fastest = ("--whole-file", "--inplace")
        return self._trial(original, require_tool("rsync"), "-a", *fastest, *flags, "-e", shell)

    def scp(self, original: Path) -> Callable[[], Sample]:
        # scp's old protocol is the faster one for many files, and SFTP with its largest buffer
        # for one large file.
        fastest = ("-r", "-O") if original.is_dir() else ("-X", f"buffer={SFTP_BUFFER_BYTES}")
        return self._trial(
            original, require_tool("scp"), *fastest, "-F", self._server.client_config
        )

    def _trial(self, original: Path, *words: object) -> Callable[[], Sample]:
        def fetch(copy: Path) -> Sample:
            source = f"{self._server.host}:{original}"
            read_into_cache(original)
            meter = Meter(self._server)
            meter.run(Command(*self._receiver.prefix, *words, source, copy.parent))
            seconds = meter.elapsed()
            self._server.await_sessions_ended()
            # The memory of the sessions' processes cannot be read once they have ended.
            return meter.sample(seconds)._replace(peak_bytes=None)

        return partial(checked_copy, self._bench, original, fetch)


@contextmanager
def over_ssh(
    bench: Bench, sender: Machine = LOOPBACK, receiver: Machine = LOOPBACK
) -> Iterator[SshTools]:
    with bench.folder() as folder, started(SshServer(folder / "sshd", sender)) as server:
        yield SshTools(bench, server, receiver)


@contextmanager
def sendme(bench: Bench, original: Path) -> Iterator[Callable[[], Sample]]:
    def receive(copy: Path) -> Sample:
        read_into_cache(original)
        return measure([sender.receive(copy.parent)], sender)

    require_tool("sendme")
    with (
        NetnsLan() as lan,
        bench.folder(bench.disk_medium) as folder,
        started(SendmeSender(folder / "sendme", lan.machine(), original)) as sender,
    ):
        yield partial(checked_copy, bench, original, receive)
