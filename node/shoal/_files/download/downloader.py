"""Saving a file or a tree to disk."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from shoal._files import pinning as pins
from shoal._files import safety
from shoal._files.caller import Caller
from shoal._files.download.destination import Destination, Protected, choose_path, protected_paths
from shoal._files.download.staging import Staging
from shoal._files.download.unpack import Unpacking
from shoal._files.entry import DagEntry, resolve
from shoal._files.failures import file_error
from shoal._files.paths import Target, locate
from shoal._paths import shown, to_bytes, to_text
from shoal._platform.users import current_uid, user_name
from shoal._runtime.progress import ProgressState
from shoal.errors import InvalidInput
from shoal_protocol.formats.cid import Cid
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._node import Core

_MAX_NAME_BYTES = 255

AnyPath = bytes | str | os.PathLike[str]


class Saved(NamedTuple):
    cid: Cid
    path: bytes
    size: int
    """Of the files' bytes."""
    warnings: list[str]


async def get(
    core: "Core",
    target: Target,
    dest: AnyPath | None = None,
    *,
    into: AnyPath = ".",
    name: str | None = None,
    overwrite: bool = False,
    pin: bool = False,
    in_place: bool = False,
    timeout: float = 30.0,
    peers: Sequence[Multiaddr] = (),
    caller: Caller | None = None,
    progress: ProgressState | None = None,
) -> Saved:
    """`dest` becomes the file or the tree itself; without it, `name` in the folder `into` does.

    In place, the content is pinned and served from `dest`, and the store keeps no copy.
    """
    caller, output = caller or Caller.here(), None if dest is None else os.fsencode(dest)
    await core.env.offload(caller.require_same_files, output or os.fsencode(into))
    root, segments = await locate(core, target, timeout)
    async with (
        pins.leased(core.store, copying=not in_place) as lease,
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
        own_name, is_directory = _file_name(entry, name), entry.kind == "directory"
        try:
            path = await core.env.offload(
                choose_path, output, os.fsencode(into), own_name, is_directory
            )
        except OSError as error:
            raise file_error("write", output or os.fsencode(into), error) from None
        protected = [*protected_paths(caller), *_files_of(core)]
        if is_directory and output and os.path.basename(output.rstrip(b"/")) in (b".", b".."):
            protected.append(Protected(path, "a folder that was named by . or .."))  # As for rm.
        destination = Destination(path, own_name, is_directory, overwrite, protected)
        staging = Staging(destination, entry.cid, caller)
        await core.env.offload(staging.prepare)
        # Content may replace the files of its own pin, which then rests on the new ones.
        moves_pin = staging.replaces and await require_no_pin_rests_on(core, path, entry.cid)
        indexed = in_place or (moves_pin and not pin)
        keeper = lease if pin or indexed else None
        unpacking = Unpacking(core.env, session, staging, entry, keeper, indexed)
        size = await unpacking.run()
        if pin or in_place:
            await lease.put([block for block in entry.trail if block.cid == entry.manifest])
            async with core.session(timeout=timeout, peers=tuple(peers), lease=lease) as rest:
                await pins.complete(rest, entry)  # Unpacking skips the empty parts of files.
            await pins.keep(core, lease, entry, name=to_text(os.path.basename(path)))
    warnings = [*unpacking.warnings(), *staging.warnings]
    if current_uid() not in (0, caller.uid):
        warnings.append(f"{shown(path)} belongs to the daemon's {user_name(current_uid())}.")
    return Saved(entry.cid, path, size, warnings)


async def require_no_pin_rests_on(core: "Core", path: bytes, spare: Cid | None = None) -> bool:
    """Before `path` is replaced. The pin on `spare` is exempt. Gives whether it rests there."""
    resting = await core.repo.store.pins_resting_on(path) if core.repo else []
    for pin in resting:
        if spare is None or pin.cid.multihash != spare.multihash:
            raise InvalidInput(
                f"{shown(path)} is not replaced: the pin {pin.name!r} is served in place from "
                f"it, and the repo has no other copy. Run `shoal pin rm {pin.cid}` first, or "
                "choose another path."
            )
    return bool(resting)


def _files_of(core: "Core") -> list[Protected]:
    needed = {
        "the repo": core.repo and core.repo.path,
        "the gateway's certificate": core.settings.tls_cert,
        "the gateway's key": core.settings.tls_key,
    }
    return [Protected(os.fsencode(path), what) for what, path in needed.items() if path]


def _file_name(entry: DagEntry, given: str | None) -> bytes:
    """A stranger's manifest may suggest a name, but not a place, nor a hidden file."""
    name = entry.name.rpartition("/")[2].lstrip(".") if entry.manifest else entry.name
    raw = to_bytes(given or name)
    usable = safety.is_plain_name(raw) and len(raw) <= _MAX_NAME_BYTES and min(raw) >= ord(" ")
    return raw if usable else str(entry.cid).encode()
