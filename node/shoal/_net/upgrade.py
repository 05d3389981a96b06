"""The handshake on a new byte stream: a private swarm's cipher (pnet), then Noise, then yamux.

pnet covers the whole handshake, so an outsider learns nothing from it. Between two Shoal peers it
ends there: their frames are all ciphertext, under keys that depend on the swarm key too.
"""

import secrets

from shoal._net.secure_channel import SecureChannel
from shoal._net.transport import Channel
from shoal._settings import Settings
from shoal_protocol import ProtocolError
from shoal_protocol.wire import PeerId, PrivateKey, multistream, noise, yamux

HANDSHAKE_SECONDS = 10.0
"""How long a caller may take over its handshake."""


class Upgrader:
    """Its methods raise ProtocolError or ConnectionError. The caller sets any deadline."""

    def __init__(self, key: PrivateKey, settings: Settings) -> None:
        offers = [it for it in noise.OFFERS if settings.compression or it != noise.ZSTD]
        offers += [noise.ADMISSION] if settings.swarm_key else []
        self._credentials = noise.Credentials(key, secrets.token_bytes(noise.KEY_BYTES), offers)
        self._swarm_key = settings.swarm_key

    async def as_dialer(self, channel: SecureChannel, expected: PeerId | None) -> Channel:
        handshake = self._handshake(dialer=True)
        # We offer only Noise, so we send its first message without waiting for the peer to agree.
        await self._open(channel, multistream.Proposal(noise.PROTOCOL), handshake.write_hello())
        handshake.read_proof(await _read_frame(channel))
        if expected not in (None, found := handshake.remote_key.peer_id):
            raise ProtocolError(f"the peer there is {found}, not {expected}")
        channel.write(_frame(handshake.write_proof()))
        return await self._finish(channel, handshake, multistream.Proposal(yamux.PROTOCOL))

    async def as_listener(self, channel: SecureChannel) -> Channel:
        await self._open(channel, multistream.Selection([noise.PROTOCOL]))
        hello = await _read_frame(channel)
        handshake = self._handshake(dialer=False)
        handshake.read_hello(hello)
        channel.write(_frame(handshake.write_proof()))
        handshake.read_proof(await _read_frame(channel))
        return await self._finish(channel, handshake, multistream.Selection([yamux.PROTOCOL]))

    def _handshake(self, *, dialer: bool) -> noise.Handshake:
        secret = secrets.token_bytes(noise.KEY_BYTES)
        return noise.Handshake(self._credentials, secret, dialer=dialer)

    async def _open(
        self, channel: SecureChannel, negotiation: multistream.Negotiation, hello: bytes = b""
    ) -> None:
        opening = [negotiation.opening, *(_frame(hello) if hello else ())]
        try:
            if self._swarm_key:
                await _start_pnet(channel, self._swarm_key, opening)
            else:
                channel.write(opening)
            await _negotiate(channel, negotiation)
        except (multistream.NotMultistream, ConnectionError) as error:
            if negotiation.header_received:
                raise
            if self._swarm_key:
                raise KeyMismatch(
                    "likely a swarm key mismatch: its key differs from ours, or it has none"
                ) from None
            if isinstance(error, ConnectionError):
                raise ConnectionError("it hung up at once, and may be at its limits") from None
            raise KeyMismatch(
                "it is not a libp2p peer, or likely a swarm key mismatch: it has one and we do not"
            ) from None

    async def _finish(
        self, channel: SecureChannel, handshake: noise.Handshake, muxer: multistream.Negotiation
    ) -> Channel:
        channel.remote_key = handshake.remote_key
        if framing := handshake.framing(self._swarm_key):
            return channel.framed(framing)
        channel.secure(*handshake.ciphers())
        if not handshake.agreed_on_yamux:
            channel.write([muxer.opening])
            await _negotiate(channel, muxer)
        return channel


class KeyMismatch(ProtocolError):
    """The peer's first bytes make no sense, as when only one side holds the swarm key."""


async def _start_pnet(channel: SecureChannel, key: bytes, opening: list[bytes]) -> None:
    from shoal_protocol.wire import pnet

    nonce = secrets.token_bytes(pnet.NONCE_BYTES)
    channel.write([nonce])
    channel.start_pnet_output(pnet.Keystream(key, nonce))
    channel.write(opening)
    channel.start_pnet_input(pnet.Keystream(key, await channel.read(pnet.NONCE_BYTES)))


async def _negotiate(channel: SecureChannel, negotiation: multistream.Negotiation) -> None:
    while negotiation.protocol is None:
        data = await channel.read()
        if not negotiation.header_received and data.startswith(b"HTTP/"):
            raise ProtocolError(
                "it answers in HTTP, so it is not a libp2p peer, or its address needs /ws"
            )
        if reply := negotiation.feed(data):
            channel.write([reply])
    channel.unread(negotiation.rest)


def _frame(message: bytes) -> list[bytes]:
    return [len(message).to_bytes(2), message]


async def _read_frame(channel: SecureChannel) -> bytes:
    return await channel.read(int.from_bytes(await channel.read(2)))
