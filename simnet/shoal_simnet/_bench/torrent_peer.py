"""One libtorrent peer, as a program: TCP only, no encryption, no peer discovery.

    python -m shoal_simnet._bench.torrent_peer TORRENT FOLDER RATE IP [PEER_IP:PORT...]

It prints `ready PORT`. With no peers it seeds. With some it waits for SIGUSR1, dials them, prints
`done FIRST LAST` (the monotonic times of its first and last byte), and goes on seeding.
"""

import signal
import sys
import time
from pathlib import Path
from typing import Any

POLL_SECONDS = 0.002


def make_torrent(original: Path, torrent: Path) -> None:
    """Write a version 1 torrent, because a hybrid torrent would hash everything twice."""
    import libtorrent

    creator = libtorrent.create_torrent(
        libtorrent.list_files(str(original)), 0, libtorrent.create_torrent.v1_only
    )
    libtorrent.set_piece_hashes(creator, str(original.parent))
    torrent.write_bytes(libtorrent.bencode(creator.generate()))


def main(torrent: str, folder: str, rate: int, ip: str, peers: list[str]) -> None:
    import libtorrent

    # Block the signal before the session starts, so that libtorrent's threads inherit the mask.
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGUSR1})
    session = libtorrent.session(_settings(libtorrent, ip))
    params = libtorrent.load_torrent_file(torrent)
    params.save_path = folder
    params.flags &= ~(libtorrent.torrent_flags.auto_managed | libtorrent.torrent_flags.paused)
    params.upload_limit = params.download_limit = rate or -1
    handle = session.add_torrent(params)
    states = libtorrent.torrent_status
    while handle.status().state != (states.downloading if peers else states.seeding):
        time.sleep(POLL_SECONDS)
    print("ready", session.listen_port(), flush=True)
    if peers:
        signal.sigwait({signal.SIGUSR1})
        for host, _, port in (peer.partition(":") for peer in peers):
            handle.connect_peer((host, int(port)))
        print("done", *_download(handle), flush=True)
        handle.flush_cache()
    while True:
        signal.pause()


def _settings(libtorrent: Any, ip: str) -> Any:
    settings = libtorrent.high_performance_seed()
    for feature in ("dht", "lsd", "upnp", "natpmp", "incoming_utp", "outgoing_utp", "ip_notifier"):
        settings[f"enable_{feature}"] = False
    return settings | {
        "listen_interfaces": f"{ip}:0",
        "outgoing_interfaces": ip,
        "dht_bootstrap_nodes": "",
        "allow_multiple_connections_per_ip": True,
        "out_enc_policy": int(libtorrent.enc_policy.disabled),
        "alert_mask": 0,
    }


def _download(handle: Any) -> tuple[float, float]:
    while not handle.status(0).total_payload_download:
        time.sleep(POLL_SECONDS)
    first = time.monotonic()
    while not handle.status(0).is_seeding:
        time.sleep(5 * POLL_SECONDS)
    return first, time.monotonic()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), sys.argv[4], sys.argv[5:])
