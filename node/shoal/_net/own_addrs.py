"""The addresses that a node tells its peers, by where each came from."""

from collections.abc import Iterable
from typing import Literal, get_args

from shoal._runtime import Emitter
from shoal_protocol.wire import Multiaddr

AddrSource = Literal["announced", "mapped", "confirmed", "listening", "relayed"]
"""In the order in which they are told.

announced  The user's `announce` setting.
mapped     The router has agreed to forward these to us.
confirmed  AutoNAT servers reached us at these.
listening  Our sockets, at each address of the machine.
relayed    Circuits through the relays that we use.
"""


class OwnAddrs:
    def __init__(self) -> None:
        self.all: list[Multiaddr] = []
        self.on_changed = Emitter[()]()
        self._by_source: dict[AddrSource, list[Multiaddr]] = {
            source: [] for source in get_args(AddrSource)
        }

    def __getitem__(self, source: AddrSource) -> list[Multiaddr]:
        return self._by_source[source]

    def __setitem__(self, source: AddrSource, addrs: Iterable[Multiaddr]) -> None:
        self._by_source[source] = list(addrs)
        merged = list(dict.fromkeys(addr for each in self._by_source.values() for addr in each))
        if merged != self.all:
            self.all = merged
            self.on_changed.emit()
