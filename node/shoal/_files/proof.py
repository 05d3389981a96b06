"""Making and checking proofs that a chunk belongs to a root."""

from typing import Unpack

from shoal._exchange.session_state import FetchOptions
from shoal._files.failures import dag_errors
from shoal._files.paths import Target, parse_path
from shoal._files.resolver import PathResolver
from shoal._paths import shown
from shoal.errors import CorruptData, InvalidInput
from shoal_protocol import FormatError
from shoal_protocol.formats import proof
from shoal_protocol.formats.proof import Proven


async def make_proof(
    resolver: PathResolver, target: Target, offset: int, **fetch: Unpack[FetchOptions]
) -> bytes:
    """Prove the chunk that holds byte `offset` of a file. Fetches only the blocks of the proof."""
    root, segments, _ = await resolver.locate(target, fetch)
    descent = proof.Descent(root, segments, offset)
    async with resolver.sessions.open(**fetch) as session:
        with dag_errors(root):
            try:
                while not (proven := descent.feed(await session.get(descent.cid))):
                    pass
            except proof.NoChunk as error:
                raise InvalidInput(f"{error}.") from None
    return descent.encode(proven)


def verify_proof(data: bytes, target: Target) -> Proven:
    """Check a proof offline. If `target` has a path, the proof must be for that file."""
    root, segments = parse_path(target)
    if isinstance(root, str):
        raise InvalidInput("a proof is checked offline, so give the CID instead of a name.")
    try:
        proven = proof.verify(data, root)
    except FormatError as error:
        raise CorruptData(f"the proof does not hold for {root}: {error}.") from None
    if segments and segments != proven.path:
        raise CorruptData(f"the proof is for another file, {shown(b'/'.join(proven.path))}.")
    return proven
