"""Making and checking proofs that a chunk belongs to a root."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from shoal._dag import links as dag
from shoal._files.failures import refusing, shown
from shoal._files.paths import Target, locate, parse_path
from shoal.errors import CorruptData, InvalidInput
from shoal_protocol.errors import FormatError
from shoal_protocol.formats import proof
from shoal_protocol.formats.proof import Proven
from shoal_protocol.wire.multiaddr import Multiaddr

if TYPE_CHECKING:
    from shoal._node import Core


async def make_proof(
    core: "Core",
    target: Target,
    offset: int,
    *,
    timeout: float = 30.0,
    peers: Sequence[Multiaddr] = (),
) -> bytes:
    """For the chunk that holds byte `offset` of the file. Fetches only the blocks in the proof."""
    root, segments = await locate(core, target, timeout)
    descent = proof.Descent(root, segments, offset)
    async with core.session(timeout=timeout, peers=tuple(peers)) as session:
        with refusing(root), dag.refusing_opaque():
            try:
                while not (proven := descent.feed(await session.get(descent.cid))):
                    pass
            except proof.NoChunk as error:
                raise InvalidInput(f"{error}.") from None
    return descent.encode(proven)


def verify_proof(data: bytes, target: Target) -> Proven:
    """Needs no repo and no network. Where `target` has a path, the proof must be for that file."""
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
