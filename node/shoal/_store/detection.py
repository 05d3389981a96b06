"""Telling whether a path belongs to some repo. Every command loads this, so it imports little."""

import os

REPO_MARK = "format"
_REPO_ENTRIES = (
    *(REPO_MARK, "lock", "identity.key", "packs", "state", "guests", "pins.log", "ballast"),
    *("index.db", "index.db-wal", "index.db-shm", "index.db-journal", "config.toml"),
    *("swarm.key", "swarm.peers", "control.json", "control.token", "gateway.token"),
)


def is_repo(folder: str) -> bool:
    mark = os.path.join(folder, REPO_MARK)
    try:
        if not (os.path.isfile(mark) and os.path.lexists(os.path.join(folder, "identity.key"))):
            return False
        with open(mark, "rb") as file:
            return file.read(11) == b"shoal repo "
    except OSError:
        return False


def is_repo_file(real_path: str) -> bool:
    """Whether the path is, or lies in, one of the files and folders that make up some repo."""
    folder, name = os.path.split(real_path)
    while name:
        if name in _REPO_ENTRIES and is_repo(folder):
            return True
        folder, name = os.path.split(folder)
    return False
