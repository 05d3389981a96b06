"""The fsspec protocol `shoal://CID/path`, for pandas, pyarrow, xarray, dask and the like.

pandas.read_parquet(f"shoal://{cid}/trips.parquet", columns=["fare"])

To fsspec and its users, an OSError means "not there": `walk` skips the folder, and zarr fills the
chunk with zeros. So FileNotFoundError is raised only where the DAG shows that a path does not
exist. Every other failure is a ShoalError, which is no OSError, and the methods that would swallow
even that are overridden here.
"""

import concurrent.futures.thread  # noqa: F401  (its exit hook must be registered before ours)
import errno
import io
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NoReturn, TypeVar

from fsspec import AbstractFileSystem
from fsspec.utils import isfilelike

from shoal._api.blocking import BlockingClient, BlockingNode, _BlockingMethods
from shoal._api.methods import StrPath
from shoal._api.shared_node import SharedNode
from shoal._api.symlinks import Followed, Unfollowable, follow
from shoal._config.location import find_repo, guest_repo
from shoal._config.spelling import suggestion
from shoal._defaults import TIMEOUT_SECONDS
from shoal._errors import BehindSymlink
from shoal._operations.read import StatResult
from shoal._platform.files import partial_file_for
from shoal._platform.pipes import is_output_stream
from shoal.errors import InvalidInput, NoSuchPath, ShoalError, ShoalWarning

__all__ = ["ShoalFileSystem"]

T = TypeVar("T")

_TYPES = {"file": "file", "directory": "directory", "symlink": "link", "other": "other"}
_OWN_OPTIONS = ("repo", "node", "peers", "timeout", "join")
_FSSPEC_OPTIONS = (
    *("use_listings_cache", "listings_expiry_time", "max_paths", "skip_instance_cache"),
    *("asynchronous", "loop", "batch_size", "auto_mkdir"),
)

_nodes: dict[str, _BlockingMethods] = {}


class ShoalFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Read-only. Only the blocks that are read are fetched.

    It uses `node` if one is given, and else the daemon on `repo`. Where none runs, it starts a
    node that only dials, which other processes share. With `join`, an invite, it reads as a guest
    of that private swarm. `peers` and `timeout` are as for `Node.read`.
    """

    protocol = "shoal"

    def __init__(
        self,
        repo: StrPath | None = None,
        *,
        node: BlockingNode | BlockingClient | None = None,
        peers: Sequence[str] = (),
        timeout: float = TIMEOUT_SECONDS,
        join: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        for name in options:
            if name not in _FSSPEC_OPTIONS:
                advice = suggestion(name, _OWN_OPTIONS) or f" It takes {', '.join(_OWN_OPTIONS)}."
                message = f"shoal:// ignores the unknown storage option {name!r}.{advice}"
                warnings.warn(message, ShoalWarning, stacklevel=3)
        if node and join:
            raise InvalidInput("give `node` or `join`, not both. A node takes `join` at its start.")
        self._repo, self._node, self._invite = repo, node, join
        self._fetch: dict[str, Any] = {"peers": peers, "timeout": timeout}

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        with self._node_for(path) as node:
            try:
                found, _, is_link, is_cycle = self._follow(node, path)
                if not is_cycle:  # A walk would never end in a link to a folder above it.
                    return _info(path, found, is_link)
            except (Unfollowable, NoSuchPath):
                if not (link := self._link_at(node, path)):
                    raise
                found = link
            return _info(path, found, is_link=True) | {"type": "link"}

    def exists(self, path: str, **options: Any) -> bool:
        return self._type_of(path) is not None

    def isfile(self, path: str) -> bool:
        return self._type_of(path) == "file"

    def isdir(self, path: str) -> bool:
        return self._type_of(path) == "directory"

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        found = [self.info(path)]
        if found[0]["type"] == "directory":
            with self._node_for(folder := found[0]["name"]) as node:
                entries = node.ls(found[0]["cid"], **self._fetch)
            listed = (_info(f"{folder}/{entry.name}", vars(entry)) for entry in entries)
            found = [self.info(item["name"]) if item["type"] == "link" else item for item in listed]
        return found if detail else [info["name"] for info in found]

    def cat(
        self, path: Any, recursive: bool = False, on_error: str = "raise", **options: Any
    ) -> bytes | dict[str, Any]:
        """`on_error` covers paths that are absent or are no files. What could not be fetched is
        always raised, since fsspec's mapper would pass it on as a missing key."""
        paths = self.expand_path(path, recursive=recursive, **options)
        if not isinstance(path, list) and paths == [self._strip_protocol(path)]:
            return self.cat_file(paths[0], **options)
        found: dict[str, Any] = {}
        for one in paths:
            try:
                found[one] = self.cat_file(one, **options)
            except (FileNotFoundError, InvalidInput) as error:
                if on_error == "raise" or self._type_of(one) in ("file", "link"):
                    raise
                if on_error == "return":
                    found[one] = error
        return found

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        path, start = self._strip_protocol(path), start or 0
        if start < 0 or (end or 0) < 0:
            start, end, _ = slice(start, end).indices(self.size(path))
        length = None if end is None else max(0, end - start)
        return self._reading(path, lambda node, it: node.read(it, start, length, **self._fetch))

    def get_file(self, rpath: str, lpath: Any = None, *args: Any, **options: Any) -> None:
        """The file appears, or replaces the old one, only once it is whole."""
        to_stream = lpath is None or isfilelike(lpath) or is_output_stream(os.fspath(lpath))
        has_outfile = len(args) > 1 or options.get("outfile")  # It follows `callback`.
        if to_stream or has_outfile or os.fspath(lpath).endswith("/") or self.isdir(rpath):
            super().get_file(rpath, lpath, *args, **options)
            return
        path = os.path.realpath(lpath)
        with partial_file_for(path) as partial:
            super().get_file(rpath, partial, *args, **options)
            with suppress(FileNotFoundError):
                os.chmod(partial, os.stat(path).st_mode & 0o777)
            os.replace(partial, path)

    def ukey(self, path: str) -> str:
        return str(self.info(path)["cid"])

    def _read_only(self, *args: Any, **options: Any) -> NoReturn:
        raise OSError(
            errno.EROFS,
            "shoal:// is a read-only file system. A CID names fixed content; use `add` to make new",
        )

    mkdir = makedirs = rmdir = rm = rm_file = touch = _read_only
    put = put_file = pipe = pipe_file = copy = cp_file = mv = _read_only

    def _open(self, path: str, mode: str = "rb", **options: Any) -> io.BufferedReader:
        if mode != "rb":
            self._read_only()
        return self._reading(path, lambda node, it: node.open(it, **self._fetch))

    def _reading(self, path: str, read: Callable[[_BlockingMethods, str], T]) -> T:
        """Most paths have no symlink in them, and then take a single call."""
        with self._node_for(path) as node:
            try:
                return read(node, path)
            except (BehindSymlink, InvalidInput):
                if not (followed := self._follow(node, path)).through_link:
                    raise
            return read(node, followed.found["cid"])

    def _follow(self, node: _BlockingMethods, path: str) -> Followed:
        return follow(lambda target: node._stat(target, **self._fetch), path)

    def _link_at(self, node: _BlockingMethods, path: str) -> StatResult | None:
        """The symlink that the path itself names, if it names one."""
        folder, _, name = path.rpartition("/")
        with suppress(NoSuchPath):
            target = f"{self._follow(node, folder).found['cid']}/{name}" if folder else path
            if (found := node._stat(target, **self._fetch))["type"] == "symlink":
                return found
        return None

    def _type_of(self, path: str) -> str | None:
        try:
            return str(self.info(path)["type"])
        except FileNotFoundError:
            return None
        except InvalidInput:
            if _names_content(self._strip_protocol(path)):
                raise  # The fault is in an option, and says nothing about the path.
            return None

    @contextmanager
    def _node_for(self, path: str) -> Iterator[_BlockingMethods]:
        try:
            yield self._node or _shared_node(find_repo(self._repo), self._invite)
        except NoSuchPath as error:
            raise FileNotFoundError(errno.ENOENT, str(error), path) from error
        except OSError as error:
            raise ShoalError(f"cannot read {path}: {error}") from error


def _shared_node(repo: str, invite: str | None) -> _BlockingMethods:
    if invite:
        repo = guest_repo(repo, invite, "fsspec-")
    if repo not in _nodes:
        node = _BlockingMethods(SharedNode(repo, invite)).start()
        if _nodes.setdefault(repo, node) is not node:
            node.close()  # Another thread was quicker.
    return _nodes[repo]


def _release_repos() -> None:
    for node in list(_nodes.values()):
        node._running().run(node._methods.close())


# Python ends its thread pools, which a node needs, before it runs `atexit` functions and waits
# for child processes. Children that read through this process must find the repo free by then.
with suppress(RuntimeError):  # The interpreter is ending already.
    threading._register_atexit(_release_repos)  # type: ignore[attr-defined]


def _names_content(path: str) -> bool:
    from shoal._files.paths import parse_path

    try:
        parse_path(path)
    except InvalidInput:
        return False
    return True


def _info(path: str, found: Mapping[str, Any], is_link: bool = False) -> dict[str, Any]:
    size = 0 if found["type"] == "directory" else found["size"]
    info = {"name": path, "size": size, "type": _TYPES[found["type"]], "cid": found["cid"]}
    return info | {"islink": True} if is_link else info
