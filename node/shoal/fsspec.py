"""The fsspec protocol `shoal://CID/path`, for pandas, pyarrow, xarray, dask and the like.

pandas.read_parquet(f"shoal://{cid}/trips.parquet", columns=["fare"])
"""

import errno
import io
import os
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from fsspec import AbstractFileSystem

from shoal._api.blocking import BlockingClient, BlockingNode
from shoal._api.calls import StrPath
from shoal._api.results import Entry
from shoal._config.location import find_repo
from shoal._control.beacon import find_daemon
from shoal.errors import NotFound

__all__ = ["ShoalFileSystem"]

_TYPES = {"file": "file", "directory": "directory", "symlink": "link", "other": "other"}

_lock = threading.Lock()
_nodes: dict[tuple[int, str], BlockingNode | BlockingClient] = {}


class ShoalFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Read-only. Only the blocks that are read are fetched.

    It uses `node` if one is given, and else the daemon on `repo`. Where none runs, it starts a
    node that only dials and lasts as long as the process; commands and other processes can use
    that one meanwhile. `peers` and `timeout` are as for `Node.read`.
    """

    protocol = "shoal"

    def __init__(
        self,
        repo: StrPath | None = None,
        *,
        node: BlockingNode | BlockingClient | None = None,
        peers: Sequence[str] = (),
        timeout: float = 30.0,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._repo = repo
        self._node = node
        self._reach: dict[str, Any] = {"peers": peers, "timeout": timeout}

    def info(self, path: str, **options: Any) -> dict[str, Any]:
        path = self._strip_protocol(path)
        with self._using(path) as node:
            return _info(path, node.stat(path, **self._reach))

    def ls(self, path: str, detail: bool = True, **options: Any) -> list[Any]:
        found = [self.info(path)]
        if found[0]["type"] == "directory":
            with self._using(folder := found[0]["name"]) as node:
                entries = node.ls(folder, **self._reach)
            found = [_info(f"{folder}/{entry.name}", entry) for entry in entries]
        return found if detail else [info["name"] for info in found]

    def cat_file(
        self, path: str, start: int | None = None, end: int | None = None, **options: Any
    ) -> bytes:
        path, start = self._strip_protocol(path), start or 0
        if start < 0 or (end or 0) < 0:
            start, end, _ = slice(start, end).indices(self.size(path))
        with self._using(path) as node:
            return node.read(path, start, end and max(0, end - start), **self._reach)

    def ukey(self, path: str) -> str:
        return str(self.info(path)["cid"])

    def _open(self, path: str, mode: str = "rb", **options: Any) -> io.BufferedReader:
        if mode != "rb":
            raise OSError(errno.EROFS, "a CID names fixed content; use `add` to make new", path)
        with self._using(path) as node:
            return node.open(path, **self._reach)

    @contextmanager
    def _using(self, path: str) -> Iterator[BlockingNode | BlockingClient]:
        try:
            yield self._node or _node_of(find_repo(self._repo))
        except NotFound as error:
            raise FileNotFoundError(errno.ENOENT, str(error), path) from error


def _node_of(repo: str) -> BlockingNode | BlockingClient:
    with _lock:
        key = (os.getpid(), repo)  # A forked child has none of its parent's threads.
        node = _nodes.get(key)
        if not isinstance(node, BlockingNode):
            if find_daemon(repo):
                node = node or BlockingClient(repo).start()
            else:
                node = BlockingNode(repo, listen=[], control="127.0.0.1:0").start()
            _nodes[key] = node
        return node


def _info(path: str, entry: Entry) -> dict[str, Any]:
    size = 0 if entry.type == "directory" else entry.size
    return {"name": path, "size": size, "type": _TYPES[entry.type], "cid": entry.cid}
