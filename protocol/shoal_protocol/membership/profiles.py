"""What each member says of itself. Of one member's profiles, that with the highest sequence counts.

Profiles are kept apart from the roster's records, so that a new name takes no more room.
"""

import hashlib
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from shoal_protocol import FormatError, schema
from shoal_protocol.text import is_control
from shoal_protocol.wire import PeerId, PrivateKey, envelope

MAX_NAME_BYTES = 128
MAX_OFFER_BYTES = 2**63
MAX_PROFILE_BYTES = 512
BUCKETS = 16
BUCKET_BYTES = 8

_DOMAIN = "shoal-member-profile"

# Unknown fields are passed on as they are, so later versions can add some.
_Profile = schema.define(
    "MemberProfile",
    sequence=(1, "uint32"),
    name=(2, "bytes"),
    offer=(3, "uint64"),
    zone=(4, "bytes"),
)


class Offer(NamedTuple):
    """The space that a member gives to the swarm's copies."""

    size: int = 0
    zone: str = ""
    """A machine with none is a zone of its own."""


NO_OFFER = Offer()


class MemberProfile(NamedTuple):
    sequence: int
    hash: bytes
    """It decides between two with one sequence, as when a repo was restored from a backup."""
    member: PeerId
    name: str
    encoded: bytes
    offer: Offer


def check_name(name: str) -> None:
    """Other people choose these names, and we print them."""
    if not name or name != name.strip():
        problem = "is empty, or has a space at one end"
    elif any(is_control(it) or unicodedata.category(it) == "Cs" for it in name):
        problem = "contains a control character"
    elif len(name.encode()) > MAX_NAME_BYTES:
        problem = f"is longer than {MAX_NAME_BYTES} bytes"
    elif name.startswith("/") or _is_peer_id(name):
        problem = "looks like an address or a peer ID"
    else:
        return
    raise FormatError(f"the name {name[:MAX_NAME_BYTES]!r} {problem}")


def _is_peer_id(text: str) -> bool:
    with suppress(FormatError):
        return bool(PeerId.parse(text))
    return False


def sign_profile(
    key: PrivateKey, swarm: bytes, sequence: int, name: str, offer: Offer = NO_OFFER
) -> MemberProfile:
    offered = {"offer": offer.size or None, "zone": offer.zone.encode() or None}
    fields = _Profile(sequence=min(sequence, 2**32 - 1), name=name.encode(), **offered)
    payload = schema.serialize(fields)
    return read_profile(envelope.seal(key, _DOMAIN, swarm, payload), swarm)


def read_profile(encoded: bytes, swarm: bytes) -> MemberProfile:
    if len(encoded) > MAX_PROFILE_BYTES:
        raise FormatError(f"a profile has at most {MAX_PROFILE_BYTES} bytes, not {len(encoded)}")
    return _read_signed(encoded, swarm)


def read_saved_profile(encoded: bytes) -> MemberProfile:
    """For a profile that was checked before it was saved. This skips the signature."""
    return _parse(*envelope.contents(encoded), encoded)


@lru_cache(maxsize=4096)
def _read_signed(encoded: bytes, swarm: bytes) -> MemberProfile:
    """Cached, because profiles are sent a bucket at a time, and most of a bucket is known."""
    key, payload = envelope.unseal(encoded, _DOMAIN, swarm)
    return _parse(key.peer_id, payload, encoded)


def _parse(member: PeerId, payload: bytes, encoded: bytes) -> MemberProfile:
    fields = schema.parse(_Profile, payload)
    check_name(name := fields.name.decode(errors="surrogateescape"))
    digest = hashlib.sha256(member + payload).digest()[:BUCKET_BYTES]
    if zone := fields.zone.decode(errors="surrogateescape"):
        check_name(zone)
    offer = Offer(min(fields.offer, MAX_OFFER_BYTES), zone)
    return MemberProfile(fields.sequence, digest, member, name, encoded, offer)


class Profiles:
    """The newest profile of each machine. Peers compare them by a digest of each bucket."""

    def __init__(self) -> None:
        self._newest: dict[PeerId, MemberProfile] = {}
        self._buckets = [0] * BUCKETS

    def __iter__(self) -> Iterator[MemberProfile]:
        return iter(self._newest.values())

    def get(self, member: PeerId) -> MemberProfile | None:
        return self._newest.get(member)

    def add(self, profile: MemberProfile) -> bool:
        """Returns whether it is newer than the one that was held."""
        old = self._newest.get(profile.member)
        if old and (old.sequence, old.hash) >= (profile.sequence, profile.hash):
            return False
        self._newest[profile.member] = profile
        for each in filter(None, (old, profile)):
            self._buckets[_bucket_of(each)] ^= int.from_bytes(each.hash)
        return True

    def digests(self) -> list[bytes]:
        return [bucket.to_bytes(BUCKET_BYTES) for bucket in self._buckets]

    def differing_from(self, digests: list[bytes]) -> list[MemberProfile]:
        """The profiles in the buckets of which a peer has another digest."""
        differs = [ours != theirs for ours, theirs in zip(self.digests(), digests, strict=True)]
        return [profile for profile in self if differs[_bucket_of(profile)]]


def _bucket_of(profile: MemberProfile) -> int:
    return profile.member[-1] % BUCKETS
