"""rsync and Syncthing as contenders that keep a copy of a folder up to date."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from shoal_simnet._bench.changing_folders import HasChange
from shoal_simnet._bench.harness import Sample
from shoal_simnet._bench.meter import Meter, wait_until_settled
from shoal_simnet._bench.mirrors import FolderMirror, MirrorSite, WatchingMirror
from shoal_simnet._real import Command
from shoal_simnet._real.process import started, wait_for
from shoal_simnet._real.ssh import SshServer
from shoal_simnet._real.syncthing import FOLDER_MARKER, SyncthingProcess
from shoal_simnet._real.tools import require_tool

SYNCTHING = "Syncthing"
MAX_FIRST_SYNC_SECONDS = 900
RSYNC_NOTE = (
    "For an update, rsync runs as `rsync -a --delete`, with its delta algorithm. It does not sync. "
    "Its time and its bytes include ssh's handshake."
)
SCAN_NOTE = (
    "Syncthing is connected and in sync before the clock starts. It is timed from a request to "
    "scan the whole folder until the change has arrived. It syncs the files that it writes."
)
NO_SYNCTHING_NOTE = "Syncthing was left out, so no target was checked against it."
_NO_WATCHER = {"fsWatcherEnabled": "false"}


class RsyncMirror(FolderMirror):
    def __init__(self, site: MirrorSite, server: SshServer) -> None:
        super().__init__(site, server)
        self._server = server
        rsync = (require_tool("rsync"), "-a", "--delete", "-e", server.remote_shell)
        source = f"{server.host}:{site.original}/"
        self._command = Command(*site.link.receiver.prefix, *rsync, source, site.copy)

    def update(self, meter: Meter, has_change: HasChange) -> None:
        meter.run(self._command)

    def sample(self, meter: Meter, seconds: float) -> Sample:
        self._server.await_sessions_ended()
        # The memory of the sessions' processes cannot be read once they have ended.
        return super().sample(meter, seconds)._replace(peak_bytes=None)


class ScanningSyncthing(FolderMirror):
    def __init__(
        self, site: MirrorSite, sender: SyncthingProcess, receiver: SyncthingProcess
    ) -> None:
        super().__init__(site, sender, receiver, own_names=[FOLDER_MARKER])
        self._sender = sender

    def update(self, meter: Meter, has_change: HasChange) -> None:
        # The request runs on a thread because the change can arrive before the scan has ended.
        pool = ThreadPoolExecutor(1)
        scan = pool.submit(self._sender.scan)
        pool.shutdown(wait=False)

        def arrived(copy: Path) -> bool:
            if scan.done():
                scan.result()  # Raises if the request failed.
            return has_change(copy)

        self.await_arrival(arrived)


@contextmanager
def rsync(site: MirrorSite) -> Iterator[FolderMirror]:
    with started(SshServer(site.folder / "sshd", site.link.sender)) as server:
        site.seed_copy()
        yield RsyncMirror(site, server)


@contextmanager
def scanning_syncthing(site: MirrorSite) -> Iterator[FolderMirror]:
    with _syncthings(site, _NO_WATCHER) as pair:
        yield ScanningSyncthing(site, *pair)


@contextmanager
def watching_syncthing(site: MirrorSite, delay_seconds: int) -> Iterator[FolderMirror]:
    watcher = {"fsWatcherEnabled": "true", "fsWatcherDelayS": str(delay_seconds)}
    with _syncthings(site, watcher) as pair:
        yield WatchingMirror(site, *pair, own_names=[FOLDER_MARKER])


@contextmanager
def _syncthings(
    site: MirrorSite, sender_settings: Mapping[str, str]
) -> Iterator[tuple[SyncthingProcess, SyncthingProcess]]:
    """A sender and a receiver that are in sync."""
    sender = SyncthingProcess(site.folder / "sender", site.link.sender)
    receiver = SyncthingProcess(site.folder / "receiver", site.link.receiver)
    sender.share(site.original, receiver, {"type": "sendonly", **sender_settings})
    receiver.share(site.copy, sender, {"type": "receiveonly", **_NO_WATCHER})

    def in_sync() -> bool:
        wait_until_settled(sender, receiver)  # Asking them while they work would slow them down.
        return sender.is_in_sync_with(receiver) and receiver.is_in_sync_with(sender)

    site.seed_copy()
    with started(sender), started(receiver):
        wait_for(in_sync, "Syncthing's first sync", MAX_FIRST_SYNC_SECONDS)
        yield sender, receiver
