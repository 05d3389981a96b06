"""The libp2p host: connections to peers, and streams on those connections.

host                      The entry point. It owns the connections and the protocol handlers.
connection, stream        One connection with yamux on it, and one of its streams.
connection_manager, gate  Limits on connections, and the refusal of peers by ID.
prelude                   Messages on a channel that has yet to pass the gate.
dialer, address_book      Dialling a peer's addresses, and remembering them.
shared_dials              One dial for all the callers that want a peer.
isolation                 What to tell the user when the node has no peers.
own_addrs                 The addresses that we tell peers.
identify, ping            The two protocols that every host serves.
transport                 What a host needs from a transport.
tcp, tcp_channel          The TCP transport, and one of its connections.
websocket_channel, tls    One of its connections that is a WebSocket, and TLS under that.
tcp_punch                 The sockets of a hole punch.
relay/                    The transport through relays, and relaying for others.
upgrade, secure_channel   The handshake on a new byte stream, and Noise's encryption after it.
framed_channel            What two Shoal peers use after the handshake instead.
batch_sender              Its batches of blocks on their way out,
batch_receiver            and on their way in, into the buffers of `buffer_pool`.
"""

from shoal._net.address_book import usable_addrs
from shoal._net.connection import Connection
from shoal._net.host import Host
from shoal._net.stream import Stream, StreamError

__all__ = ["Connection", "Host", "Stream", "StreamError", "usable_addrs"]
