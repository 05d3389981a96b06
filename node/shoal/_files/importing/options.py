"""The options of an add, and parsing them from the user's text."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from shoal._settings import Settings
from shoal._units import parse_size
from shoal.errors import InvalidInput
from shoal_protocol.formats import multihash
from shoal_protocol.formats.chunker import MIN_CHUNK_BYTES, Auto, Chunker, ContentDefined, Fixed
from shoal_protocol.formats.profile import DEFAULT, MAX_LINKS, MIN_LINKS, PROFILES, Profile

_CHUNKERS: dict[str, Chunker] = {"auto": Auto(), "fastcdc": ContentDefined()}


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    profile: Profile = DEFAULT
    hidden: bool = False
    follow_symlinks: bool = False
    exclude: tuple[str, ...] = ()
    preserve: bool = False
    in_place: bool = False
    only_hash: bool = False

    def with_profile(
        self,
        settings: Settings,
        profile: str | None = None,
        hash: str | None = None,
        chunker: str | None = None,
        max_links: int | None = None,
    ) -> "ImportOptions":
        """A named profile overrides the node's defaults, and the other options override both."""
        if profile is None:
            chosen = DEFAULT
            hash = settings.hash if hash is None else hash
            if chunker is None and settings.chunk_size is not None:
                chunker = f"size-{settings.chunk_size}"
        elif profile in PROFILES:
            chosen = PROFILES[profile]
        else:
            raise unsupported("profile", profile, PROFILES)
        if self.in_place and not chosen.raw_leaves:
            raise InvalidInput(
                f"the {profile} profile wraps each chunk, so it cannot be added in place. "
                "Use another profile, or let the file be copied."
            )
        if self.preserve and not self.in_place:
            chosen = replace(chosen, raw_leaves=False)  # As Kubo does, so the CIDs agree.
        if hash is not None:
            chosen = _with_hash(chosen, hash)
        if chunker is not None:
            chosen = replace(chosen, chunker=_chunker(chunker, chosen.max_chunk_bytes))
        if max_links is not None:
            chosen = replace(chosen, max_links=parse_max_links(str(max_links)))
        return replace(self, profile=chosen)


def _with_hash(profile: Profile, name: str) -> Profile:
    if name not in multihash.CODES:
        raise unsupported("hash", name, multihash.CODES)
    code = multihash.CODES[name]
    version = profile.cid_version if code == multihash.SHA2_256 else 1  # v0 is SHA-256 only.
    return replace(profile, hash_code=code, cid_version=version)


def _chunker(spec: str, most: int) -> Chunker:
    if spec in _CHUNKERS:
        return _CHUNKERS[spec]
    try:
        size = parse_size(spec.removeprefix("size-")) if spec.startswith("size-") else 0
    except InvalidInput:
        size = 0
    if not MIN_CHUNK_BYTES <= size <= most:
        sized = f"size-N (N from {MIN_CHUNK_BYTES} to {most} bytes)"
        raise unsupported("chunker", spec, [sized, *_CHUNKERS])
    return Fixed(size)


def parse_max_links(text: str) -> int:
    count = int(text) if text.isdecimal() and len(text) < 10 else 0
    if not MIN_LINKS <= count <= MAX_LINKS:
        raise unsupported("max-links value", text, [f"{MIN_LINKS} to {MAX_LINKS}"])
    return count


def unsupported(what: str, value: str, valid: Iterable[str]) -> InvalidInput:
    return InvalidInput(f"{value[:100]!r} is not a supported {what}. Valid: {', '.join(valid)}.")
