"""Two network namespaces with no route out, and a count of the bytes that pass between them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from shoal_simnet._real.netns import NetnsLan
from shoal_simnet._real.process import Command, Machine


class CountedLink(NamedTuple):
    sender: Machine
    receiver: Machine

    def carried_bytes(self) -> int:
        """The bytes of all packets so far, both ways, with their Ethernet, IP and TCP headers."""
        return _sent_bytes(self.sender) + _sent_bytes(self.receiver)


@contextmanager
def counted_link() -> Iterator[CountedLink]:
    with NetnsLan() as lan:
        link = CountedLink(lan.machine(), lan.machine())
        for machine in link:
            Command(*machine.prefix, "tc", "qdisc", "add", "dev", "eth0", "root", "pfifo").run()
        yield link


def _sent_bytes(machine: Machine) -> int:
    # A virtual device passes up to 64 KiB as one packet, and counts one set of headers for it. Its
    # queue counts the headers of all the 1,500-byte packets that Ethernet would need instead.
    show = Command(*machine.prefix, "tc", "-json", "-stats", "qdisc", "show", "dev", "eth0")
    [queue] = json.loads(show.run())
    return int(queue["bytes"])
