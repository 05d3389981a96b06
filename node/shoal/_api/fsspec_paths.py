"""What the paths of `shoal://` name, and how fsspec wants that described."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

from shoal._files.paths import ContentPath, parse_path, root_target
from shoal._paths import to_bytes, to_text
from shoal._reader.cache import BoundedCache
from shoal._reader.reader import Reader
from shoal._reader.tree import Tree, TreeEntry, Unfollowable
from shoal.errors import InvalidInput, NoSuchPath
from shoal_protocol.formats import Cid

MAX_REMEMBERED_NAMES = 4096

_TYPES = {"file": "file", "directory": "directory", "symlink": "link", "other": "other"}
_NOT_PLAIN = ("", ".", "..")

_resolved_names: ContextVar[dict[str, ContentPath] | None] = ContextVar("names", default=None)
_first_seen = BoundedCache[str, tuple[Cid, int]](MAX_REMEMBERED_NAMES)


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


def describe(tree: Tree, path: str, names: Sequence[bytes], entry: TreeEntry) -> dict[str, Any]:
    """fsspec's `info`. A symlink is described as what it leads to, if it can be followed.

    `names` are those that the path has under its root.
    """
    if entry.kind != "symlink":
        return {"name": path, "size": entry.size, "type": _TYPES[entry.kind], "cid": str(entry.cid)}
    assert entry.decoded and entry.decoded.target is not None
    link = {"islink": True, "destination": to_text(entry.decoded.target)}
    with suppress(Unfollowable, NoSuchPath):
        found = tree.followed(entry)
        # A walk would never end in a link to a folder that it has come through.
        if found.kind != "directory" or found.cid not in _folders_on(tree, names, entry):
            return describe(tree, path, names, found) | link
    return {"name": path, "size": entry.size, "type": "link", "cid": str(entry.cid)} | link


def modified_seconds(path: str, entry: TreeEntry) -> float:
    """Under a CID, the stored time or else 0. Under a name, when this process first saw that
    version: tools such as DuckDB take an equal time to mean that their cached copy is current."""
    root = _parse(path).root
    if isinstance(root, Cid):
        return ((entry.decoded and entry.decoded.mtime_ns) or 0) / 1e9
    version, seconds = _first_seen.get(name := root_target(root), (None, 0))
    if version != entry.root:
        seconds = max(seconds + 1, int(time.time()))
        _first_seen.put(name, (entry.root, seconds))
    return seconds


def _folders_on(tree: Tree, names: Sequence[bytes], link: TreeEntry) -> set[Cid]:
    """The folders above a link, and those that its path went through by other symlinks."""
    passed = {tree.find(link.root, names[:count]).cid for count in range(len(names))}
    return passed | {folder for folder, _, _ in link.trail}


def _parse(path: str) -> ContentPath:
    """Most paths are a plain name in a folder that has been seen before."""
    folder, _, name = path.rpartition("/")
    if name not in _NOT_PLAIN and (parsed := _parse_folder(folder)):
        return ContentPath(parsed.root, (*parsed.segments, to_bytes(name)))
    # `parse_path` strips its text, and a file's name may end in a space.
    return parse_path(f"{path}/" if folder and name[-1:].isspace() else path)


@lru_cache(maxsize=4096)
def _parse_folder(folder: str) -> ContentPath | None:
    """None unless it begins with a CID, in a base that has no slash."""
    if folder.startswith(("baf", "Qm")):
        with suppress(InvalidInput):
            return parse_path(f"{folder}/")
    return None
