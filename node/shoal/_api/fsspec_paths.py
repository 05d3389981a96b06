"""What the paths of `shoal://` name, and how fsspec wants that described."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from shoal._files.paths import ContentPath, parse_path, root_target
from shoal._reader.reader import Reader
from shoal._reader.tree import Tree, TreeEntry, Unfollowable
from shoal._runtime.bounded_dict import put_bounded
from shoal.errors import InvalidInput, NoSuchPath
from shoal_protocol.formats import Cid

MAX_REMEMBERED_NAMES = 4096

_TYPES = {"file": "file", "directory": "directory", "symlink": "link", "other": "other"}
_NOT_PLAIN = ("", ".", "..")

_resolved_names: ContextVar[dict[str, ContentPath] | None] = ContextVar("names", default=None)
_first_seen: dict[str, tuple[Cid, int]] = {}
_first_seen_lock = threading.Lock()


@contextmanager
def one_version() -> Iterator[None]:
    """Within this, each name is resolved only once. It also decorates a call of many paths."""
    names = _resolved_names.get()
    token = _resolved_names.set({} if names is None else names)
    try:
        yield
    finally:
        _resolved_names.reset(token)


def locate(reader: Reader, path: str) -> tuple[Cid, tuple[bytes, ...]]:
    """The root and the names under it."""
    root, segments = _parse(path)
    if isinstance(root, Cid):
        return root, segments
    names, target = _resolved_names.get(), root_target(root)
    resolved = (names and names.get(target)) or reader.resolve(root)
    if names is not None:
        names[target] = resolved
    assert isinstance(resolved.root, Cid)
    return resolved.root, resolved.segments + segments


def names_content(path: str) -> bool:
    try:
        parse_path(path)
    except InvalidInput:
        return False
    return True


def describe(tree: Tree, path: str, entry: TreeEntry) -> dict[str, Any]:
    """fsspec's `info`. A symlink is described as what it leads to, if it can be followed."""
    if entry.kind != "symlink":
        return {"name": path, "size": entry.size, "type": _TYPES[entry.kind], "cid": str(entry.cid)}
    assert entry.decoded and entry.decoded.target is not None
    link = {"islink": True, "destination": entry.decoded.target.decode(errors="surrogateescape")}
    with suppress(Unfollowable, NoSuchPath):
        found = tree.followed(entry)
        # A walk would never end in a link to a folder that it has come through.
        if found.kind != "directory" or found.cid not in _folders_on(tree, path, entry):
            return describe(tree, path, found) | link
    return {"name": path, "size": entry.size, "type": "link", "cid": str(entry.cid)} | link


def modified_seconds(path: str, entry: TreeEntry) -> float:
    """Under a CID, the stored time or else 0. Under a name, when this process first saw that
    version: tools such as DuckDB take an equal time to mean that their cached copy is current."""
    root = _parse(path).root
    if isinstance(root, Cid):
        return ((entry.decoded and entry.decoded.mtime_ns) or 0) / 1e9
    with _first_seen_lock:
        version, seconds = _first_seen.get(name := root_target(root), (None, 0))
        if version != entry.root:
            seconds = max(seconds + 1, int(time.time()))
            put_bounded(_first_seen, name, (entry.root, seconds), MAX_REMEMBERED_NAMES)
    return seconds


def _folders_on(tree: Tree, path: str, link: TreeEntry) -> set[Cid]:
    """The folders above a link, and those that its path went through by other symlinks."""
    folders = {folder for folder, _, _ in link.trail}
    root, segments = _parse(path)
    if isinstance(root, Cid) or type(root) is not str:  # An IPNS name may add a path of its own.
        folders |= {tree.find(link.root, segments[:count]).cid for count in range(len(segments))}
    return folders


def _parse(path: str) -> ContentPath:
    """Most paths are a plain name in a folder that has been seen before."""
    folder, _, name = path.rpartition("/")
    is_plain = name not in _NOT_PLAIN and not name[-1].isspace()
    if is_plain and (parsed := _parse_folder(folder)):
        return ContentPath(parsed.root, (*parsed.segments, name.encode(errors="surrogateescape")))
    return parse_path(path)


@lru_cache(maxsize=4096)
def _parse_folder(folder: str) -> ContentPath | None:
    """None unless it begins with a CID, in a base that has no slash."""
    if folder.startswith(("baf", "Qm")):
        with suppress(InvalidInput):
            return parse_path(f"{folder}/")
    return None
