"""A DNS server on loopback."""

import asyncio
from contextlib import asynccontextmanager

import dns.message
import dns.rcode
import dns.rrset


class DnsServer(asyncio.DatagramProtocol):
    """Answers from `records`, a dict such as {("example.com", "A"): ["127.0.0.1"]}."""

    def __init__(self, records, ttl):
        self.records = records
        self.ttl = ttl
        self.questions = []
        self.failing = False

    def connection_made(self, transport):
        self._transport = transport
        self.address = "{}:{}".format(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, sender):
        query = dns.message.from_wire(data)
        reply = dns.message.make_response(query)
        (question,) = query.question
        name, kind = question.name.to_text(omit_final_dot=True), question.rdtype.name
        self.questions.append((name, kind))
        if self.failing:
            reply.set_rcode(dns.rcode.SERVFAIL)
        elif values := self.records.get((name, kind)):
            texts = list(map(_quoted, values)) if kind == "TXT" else values
            reply.answer.append(dns.rrset.from_text_list(question.name, self.ttl, 1, kind, texts))
        elif all(name != known for known, _ in self.records):
            reply.set_rcode(dns.rcode.NXDOMAIN)
        self._transport.sendto(reply.to_wire(max_size=65_000), sender)


def _quoted(text):
    return " ".join(f'"{text[start : start + 255]}"' for start in range(0, len(text), 255))


@asynccontextmanager
async def dns_server(records, ttl=60):
    """Give `server.address` to a node as one of its `dns_servers`."""
    transport, server = await asyncio.get_running_loop().create_datagram_endpoint(
        lambda: DnsServer(records, ttl), local_addr=("127.0.0.1", 0)
    )
    try:
        yield server
    finally:
        transport.close()
