"""The nodes and caches that all the `shoal://` file systems of a process share."""

import concurrent.futures.thread  # noqa: F401  (its exit hook must be registered before ours)
import os
import threading
from contextlib import suppress

from shoal._api.blocking import _BlockingMethods
from shoal._api.shared_node import SharedNode
from shoal._config.location import guest_repo
from shoal._reader.blocks import BlockSource, ReadOptions
from shoal._reader.reader import Reader

_nodes: dict[str, _BlockingMethods] = {}


def shared_node(repo: str, invite: str | None) -> _BlockingMethods:
    if invite:
        repo = guest_repo(repo, invite, "fsspec-")
    if repo not in _nodes:
        node = _BlockingMethods(SharedNode(repo, invite)).start()
        if _nodes.setdefault(repo, node) is not node:
            node.close()  # Another thread was quicker.
    return _nodes[repo]


def reader_for(
    node: _BlockingMethods, options: ReadOptions, cache_size: int | None = None
) -> Reader:
    cache = node._read_cache
    if cache_size is not None:
        cache.resize(cache_size)
    return Reader(BlockSource(node._submit, os.fspath(node._methods._repo), cache, options))


def _release_repos() -> None:
    for node in list(_nodes.values()):
        node._read_cache.cancel_requests(only_prefetches=True)  # Or they would start another node.
        node._running().run(node._methods.close())


# Python ends its thread pools, which a node needs, before it runs `atexit` functions and waits
# for child processes. Children that read through this process must find the repo free by then.
with suppress(RuntimeError):  # The interpreter is ending already.
    threading._register_atexit(_release_repos)  # type: ignore[attr-defined]
