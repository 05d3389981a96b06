"""Which repo to use. Every command runs this, so it imports little."""

import os

from shoal.errors import InvalidInput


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
    """The path of a separate repo for an invite, so that the user's own stays out of that swarm."""
    import hashlib

    label = hashlib.sha256(os.fsencode(invite.strip())).hexdigest()[:16]
    return os.path.join(repo, "guests", prefix + label)


def lasting_guest_repo(repo: str, invite: str) -> str:
    """As `guest_repo`, but the same for every invite to one swarm, since its addresses change."""
    from shoal._discovery.invite import decode

    return guest_repo(repo, decode(invite).key.hex(), "pull-")
