"""Saving a file or a tree to disk."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from shoal._files import pin as pins
from shoal._files import tree
from shoal._files.entry import Entry, resolve
from shoal._files.failures import shown
from shoal._files.paths import Target, locate
from shoal._files.staging import Staging
from shoal._files.unpack import Unpacking
from shoal._runtime.progress import Progress
from shoal.errors import InvalidInput
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._core import Core

_MAX_NAME_BYTES = 255


class Saved(NamedTuple):
    cid: Cid
    path: str
    size: int
    """Of the files' bytes."""


async def get(
    core: "Core",
    target: Target,
    dest: str | os.PathLike[str] | None = None,
    *,
    into: str | os.PathLike[str] = ".",
    overwrite: bool = False,
    pin: bool = False,
    in_place: bool = False,
    timeout: float = 30.0,
    peers: Sequence[Multiaddr] = (),
    progress: Progress | None = None,
) -> Saved:
    """`dest` becomes the file or the tree itself; without it, a name in `into` does.

    In place, the content is pinned and served from `dest`, and the store keeps no copy.
    """
    root, segments = await locate(core, target, timeout)
    async with (
        pins.leased(core.store) as lease,
        core.session(
            timeout=timeout,
            peers=tuple(peers),
            lease=lease if pin and not in_place else None,
            cache=not in_place,
            progress=progress,
        ) as session,
    ):
        entry = await resolve(session, root, segments)
        entry.require("file", "directory", "symlink")
        path = _destination(os.path.join(into, _file_name(entry)) if dest is None else dest)
        staging = Staging(path, entry.cid, entry.kind == "directory", overwrite)
        keeper = lease if pin or in_place else None
        size = await Unpacking(core.env, session, staging, entry, keeper, in_place).run()
        if keeper:
            await lease.put([block for block in entry.trail if block.cid == entry.manifest])
            async with core.session(timeout=timeout, peers=tuple(peers), lease=lease) as rest:
                await pins.complete(rest, entry)  # Unpacking skips the empty parts of files.
            await pins.keep(core, lease, entry, name=os.fsdecode(os.path.basename(path)))
    return Saved(entry.cid, os.fsdecode(path), size)


def _file_name(entry: Entry) -> str:
    """A stranger's manifest may suggest a name, but not a place, nor a hidden file."""
    name = entry.name.rpartition("/")[2].lstrip(".") if entry.manifest else entry.name
    raw = os.fsencode(name)
    usable = tree.is_plain_name(raw) and len(raw) <= _MAX_NAME_BYTES and min(raw) >= ord(" ")
    return name if usable else str(entry.cid)


def _destination(dest: str | os.PathLike[str]) -> bytes:
    path = os.fsencode(dest)
    parent, name = os.path.split(path.rstrip(b"/"))
    if not tree.is_plain_name(name) or b"\0" in parent:
        raise InvalidInput(
            f"{shown(path)} cannot become the download. Give the path of a new file or folder."
        )
    return os.path.join(os.path.realpath(parent), name)
