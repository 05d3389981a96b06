"""Checking that a folder is a repo, or can safely become one.

A repo may share a folder with the user's own files, but not a name: the store overwrites,
truncates and deletes any file that has one of its names (repo_files.py lists them). So this is
checked before anything is written.
"""

import logging
import os
import re
from pathlib import Path

from shoal._store.disk.disk import Disk
from shoal._store.pins.pin_log import PinLog
from shoal._store.repo_files import FOLDERS, NAMES, REPO_MARK, STORE_FILES
from shoal.errors import InvalidInput, ShoalError
from shoal_protocol import FormatError
from shoal_protocol.wire import PrivateKey

log = logging.getLogger("shoal.store")

FORMAT = 1
FORMAT_LINE = b"shoal repo %d\n" % FORMAT

_EARLY_FILES = {
    "lock": rb"([0-9][0-9 ]{14}\n)?",
    "control.json": rb'(\{"url": "http://.*"pid": [0-9]+.*\} *\n)?',
    "swarm.peers": rb"\s*(/\S+\s+)*(/\S+)?",
    "swarm.relays": rb"\s*((/|shoalrelay1)\S+\s+)*((/|shoalrelay1)\S+)?",
}
"""Files that may exist before `format` does, from an interrupted creation or the user's set-up.
Each has a pattern for its content. A file that does not match is the user's."""
_MAX_EARLY_BYTES = 64 * 1024


def check(folder: Path) -> None:
    """Raises unless the folder is a repo that this release reads, or can safely become one."""
    marker = folder / REPO_MARK
    taken = [] if os.path.lexists(marker) else _taken_names(folder)
    # Check again, since another process may have created the repo meanwhile.
    if os.path.lexists(marker):
        _check_format(marker)
    elif taken and not _has_pin_log(folder):
        raise InvalidInput(
            f"{folder} is not a Shoal repo, and a new one would overwrite what it holds as "
            f"{', '.join(taken)}. Nothing was changed. Name a new or an empty folder as the repo. "
            f'If this is a repo that has lost {marker}, write "shoal repo {FORMAT}" to that file.'
        )


def warn_if_kubos(folder: Path) -> None:
    """For a folder that is about to become a repo."""
    if (folder / "datastore_spec").is_file():
        log.warning(
            "%s is a Kubo repo, which Shoal cannot read. Kubo's content is untouched, and a new, "
            "empty Shoal repo now shares the folder.",
            folder,
        )


def _check_format(path: Path) -> None:
    if not (match := re.fullmatch(rb"shoal repo ([0-9]{1,9})\s*", _small_file(path) or b"")):
        raise InvalidInput(
            f"{path.parent} is not a Shoal repo, or {path} is damaged: it should read "
            f'"shoal repo {FORMAT}". Name another folder with --repo.'
        )
    if int(match[1]) > FORMAT:
        raise ShoalError(
            f"the repo {path.parent} has format {int(match[1])}, from a newer Shoal; this one "
            f"reads up to format {FORMAT}. Upgrade Shoal, or name another repo with --repo."
        )


def _taken_names(folder: Path) -> list[str]:
    return [name for name in NAMES if os.path.lexists(folder / name) and _is_taken(folder / name)]


def _is_taken(path: Path) -> bool:
    if path.name in FOLDERS:
        return not path.is_dir() or bool(set(os.listdir(path)) - {"lost+found"})
    if path.name in _EARLY_FILES:
        content = _small_file(path)
        return content is None or not re.fullmatch(_EARLY_FILES[path.name], content)
    if path.name == "identity.key":
        try:
            PrivateKey.decode(_small_file(path) or b"")
        except FormatError:
            return True
    return path.name in STORE_FILES


def _has_pin_log(folder: Path) -> bool:
    """A pin log with a valid checksum shows that the folder is a repo that has lost `format`."""
    pin_log = PinLog(folder, Disk())
    return pin_log.path.is_file() and pin_log.stated_epoch() is not None


def _small_file(path: Path) -> bytes | None:
    is_small = path.is_file() and path.stat().st_size <= _MAX_EARLY_BYTES
    return path.read_bytes() if is_small else None
