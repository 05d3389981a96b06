"""The token in an invite, and the pass that a guest gets for it.

Only the member that made a token can redeem it. So a one-time invite needs no agreement between
members, and an expiry needs only that member's clock. The member keeps no list of its tokens: it
knows one by its MAC.
"""

import hashlib
import hmac
from typing import NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.membership.records import ID_BYTES, LOCK_BYTES, NONCE_BYTES
from shoal_protocol.wire import PeerId, PrivateKey, envelope

SECRET_BYTES = 12
TOKEN_BYTES = 40
MAX_PASS_BYTES = 512
LAST_SECOND = 2**40 - 1

_MAC_BYTES = 16
_EXPIRY_BYTES = 5
_ONCE, _CLOSED = 1, 2
_PASS_DOMAIN = "shoal-guest-pass"

_Pass = schema.define(
    "GuestPass", guest=(1, "bytes"), invitation=(2, "bytes"), issued=(3, "uint64")
)


class InviteToken(NamedTuple):
    secret: bytes
    """The same in all the invites of one INVITATION, whose lock is its hash."""
    once: bool
    closed: bool
    """Whether the swarm was closed when it was made. If so, its holder trusts only the inviter
    until it has the roster."""
    expires: int
    """Seconds since 1970 by the inviter's clock, or 0 for never."""
    nonce: bytes
    mac: bytes = b""

    def signed(self, key: PrivateKey) -> "InviteToken":
        return self._replace(mac=_mac(key, b"shoal invite token" + self._terms())[:_MAC_BYTES])

    def is_from(self, key: PrivateKey) -> bool:
        return hmac.compare_digest(self.mac, self.signed(key).mac)

    def encode(self) -> bytes:
        return self._terms() + self.mac

    @classmethod
    def decode(cls, data: bytes) -> "InviteToken":
        if len(data) != TOKEN_BYTES or data[0] & ~(_ONCE | _CLOSED):
            raise FormatError("that is not an invite's token")
        flags, rest = data[0], data[1:]
        secret, rest = rest[:SECRET_BYTES], rest[SECRET_BYTES:]
        expires, rest = int.from_bytes(rest[:_EXPIRY_BYTES]), rest[_EXPIRY_BYTES:]
        nonce, mac = rest[:NONCE_BYTES], rest[NONCE_BYTES:]
        return cls(secret, bool(flags & _ONCE), bool(flags & _CLOSED), expires, nonce, mac)

    def _terms(self) -> bytes:
        flags = _ONCE * self.once | _CLOSED * self.closed
        return bytes([flags]) + self.secret + self.expires.to_bytes(_EXPIRY_BYTES) + self.nonce


def invitation_secret(key: PrivateKey, swarm: bytes, salt: bytes) -> bytes:
    """It is derived, so that its maker need not store it."""
    return _mac(key, b"shoal invitation" + swarm + salt)[:SECRET_BYTES]


def lock_of(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()[:LOCK_BYTES]


def _mac(key: PrivateKey, message: bytes) -> bytes:
    return hmac.digest(key.seed, message, "sha256")


class GuestPass(NamedTuple):
    """An inviter's word to the other members that a guest has shown it a good invite."""

    issuer: PeerId
    guest: PeerId
    invitation: bytes
    issued: int
    """Seconds since 1970, by the issuer's clock."""
    encoded: bytes


def sign_pass(
    key: PrivateKey, swarm: bytes, guest: PeerId, invitation: bytes, issued: int
) -> GuestPass:
    payload = schema.serialize(_Pass(guest=guest, invitation=invitation, issued=issued))
    return read_pass(envelope.seal(key, _PASS_DOMAIN, swarm, payload), swarm)


def read_pass(encoded: bytes, swarm: bytes) -> GuestPass:
    if len(encoded) > MAX_PASS_BYTES:
        raise FormatError(f"a guest's pass has at most {MAX_PASS_BYTES} bytes")
    key, payload = envelope.unseal(encoded, _PASS_DOMAIN, swarm)
    fields = schema.parse(_Pass, payload)
    if len(fields.invitation) != ID_BYTES:
        raise FormatError("a guest's pass names no invitation")
    guest = PeerId.from_bytes(fields.guest)
    return GuestPass(key.peer_id, guest, fields.invitation, fields.issued, encoded)
