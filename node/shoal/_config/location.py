"""Which repo to use, and how to know one. Every command runs this: it imports little."""

import os

from shoal.errors import InvalidInput

REPO_MARK = "format"
_REPO_ENTRIES = (
    *(REPO_MARK, "lock", "identity.key", "packs", "state", "guests", "pins.log", "ballast"),
    *("index.db", "index.db-wal", "index.db-shm", "index.db-journal", "config.toml"),
    *("swarm.key", "swarm.peers", "control.json", "control.token", "gateway.token"),
)


def find_repo(given: str | os.PathLike[str] | None) -> str:
    """An absolute path: the one given, else SHOAL_REPO, else the user's data directory."""
    if given == "":
        raise InvalidInput("the repo's path is empty. Name a folder, or leave it out.")
    path = given or os.environ.get("SHOAL_REPO")
    if not path:
        import platformdirs

        path = platformdirs.user_data_dir("shoal", appauthor=False)
    return os.path.abspath(os.path.expanduser(path))


def guest_repo(repo: str, invite: str, prefix: str = "") -> str:
    """A repo for visiting a private swarm, so that the user's own does not become part of it."""
    import hashlib

    label = hashlib.sha256(os.fsencode(invite.strip())).hexdigest()[:16]
    return os.path.join(repo, "guests", prefix + label)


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
