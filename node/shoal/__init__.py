"""A peer-to-peer, content-addressed file store that speaks the IPFS protocols.

    async with shoal.Node("repo", bootstrap=[address]) as node:
        cid = await node.add("dataset/")
        head = await node.read(f"{cid}/a.csv", length=4096)

`Node` runs a node in this process and `Client` uses a running daemon; `BlockingNode` and
`BlockingClient` do the same without `await`. The names here, `shoal.errors` and `shoal.fsspec`
are public, and all else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from shoal import errors

if TYPE_CHECKING:
    from shoal._api.blocking import BlockingClient, BlockingNode
    from shoal._api.client import Client
    from shoal._api.file import File
    from shoal._api.node import Node
    from shoal._api.results import (
        Changes,
        Copies,
        Entry,
        Fetched,
        Holder,
        Listing,
        Member,
        Mounted,
        Peer,
        Pin,
        Progress,
        Provider,
        Published,
        Pulled,
        Status,
        Version,
    )

__all__ = [
    "BlockingClient",
    "BlockingNode",
    "Changes",
    "Client",
    "Copies",
    "Entry",
    "Fetched",
    "File",
    "Holder",
    "Listing",
    "Member",
    "Mounted",
    "Node",
    "Peer",
    "Pin",
    "Progress",
    "Provider",
    "Published",
    "Pulled",
    "Status",
    "Version",
    "errors",
]

_MODULES = {
    "BlockingClient": "blocking",
    "BlockingNode": "blocking",
    "Client": "client",
    "File": "file",
    "Node": "node",
}

if not TYPE_CHECKING:
    # Each is loaded on first use, since the command imports this package too.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'shoal' has no attribute {name!r}")
        return getattr(import_module(f"shoal._api.{_MODULES.get(name, 'results')}"), name)

    def __dir__() -> list[str]:
        return __all__
