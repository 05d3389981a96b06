"""Targets for what the other end of a WebSocket sends."""

from shoal_protocol.wire.websocket import WebSocket
from tests.fuzz.target import target

REQUEST = WebSocket("example.com").take_output()
RESPONSE = (
    b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Accept: ACCEPT\r\n\r\n"
)
MASKED_FRAMES = (
    b"\x02\x82abcd\x09\x0b\x89\x81abcdx\x80\xfe\x00\x80abcd" + bytes(128) + b"\x88\x80abcd"
)
FRAMES = b"\x02\x02hi\x89\x01x\x80\x7e\x00\x80" + bytes(128) + b"\x88\x02\x03\xe8"


def drive(websocket, data):
    """As a channel does. The stream that it yields is never longer than what carried it."""
    size = 0
    try:
        for start in range(0, len(data), 61):
            websocket.receive(data[start : start + 61])
            size += sum(map(len, websocket.read()))
            websocket.take_output()
    finally:
        websocket.close()
        websocket.take_output()
    assert size <= len(data)


@target(REQUEST + MASKED_FRAMES)
def websocket_requests(data):
    drive(WebSocket(), data)


@target(RESPONSE + FRAMES)
def websocket_responses(data):
    """A hostile server knows the answer to the client's random key, so ACCEPT stands for that."""
    client, server = WebSocket("example.com"), WebSocket()
    server.receive(client.take_output())
    drive(client, data.replace(b"ACCEPT", server.take_output().split()[-1]))
