"""Which blocks a store must hold for a DAG to be complete.

An *implicit* block needs no storing: it is empty, or its CID contains it. An *opaque* block has a
codec whose links Shoal cannot read.
"""

from collections.abc import Iterable

from shoal.errors import CorruptData, InvalidInput
from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import DAG_PB, RAW, Cid, multihash
from shoal_protocol.formats.links import OpaqueBlock, is_opaque, links_of

_DAG_PB_DATA_TAG = b"\x0a"
_EMPTY_MULTIHASHES = [multihash.of(b"", code) for code in multihash.CODES.values()]
_EMPTY_BY_PREFIX = {empty[:2]: empty for empty in _EMPTY_MULTIHASHES}


class UnreadableLinks(InvalidInput):
    """A DAG has an opaque block, so Shoal cannot tell which other blocks belong to it."""

    def __init__(self, cid: Cid) -> None:
        self.reason = str(OpaqueBlock(cid))
        super().__init__(
            f"{self.reason}. So it cannot tell what lies below that block, or whether the DAG is "
            f"complete. The block alone can be read and pinned as {Cid(1, RAW, cid.multihash)}."
        )


def implicit_block(cid: Cid) -> bytes | None:
    """The block's bytes if it is implicit, else None."""
    if empty := _EMPTY_BY_PREFIX.get(cid.multihash[:2]):
        return b"" if cid.multihash == empty else None
    if (inline := cid.inline) is not None:
        return inline
    try:
        return b"" if cid.matches(b"") else None
    except FormatError:
        return None


def blocks_to_store(cids: Iterable[Cid]) -> list[Cid]:
    """`cids` as version 1, each once, with every implicit block replaced by what it links to.

    An opaque block stays in the list even if it is implicit, so that a walk meets it.
    """
    found: dict[Cid, None] = {}
    for cid in cids:
        if (data := implicit_block(cid)) is None or is_opaque(cid):
            found[cid.v1()] = None
        elif data:
            found.update(dict.fromkeys(children(cid, data)))
    return list(found)


def children(cid: Cid, data: Buffer) -> list[Cid]:
    try:
        return blocks_to_store(links_of(cid, data))
    except FormatError as error:
        raise CorruptData(f"cannot follow the links of block {cid}: {error}") from None


def as_leaves(cids: Iterable[Cid]) -> list[Cid]:
    """The same blocks as raw CIDs, so that keeping them does not keep what they link to.

    Unlike `blocks_to_store`, this does not remove duplicates.
    """
    return [leaf for cid in cids for leaf in blocks_to_store([Cid(1, RAW, cid.multihash)])]


def is_dag_pb_leaf(cid: Cid, data: Buffer) -> bool:
    """Whether this is a dag-pb block with data and no links.

    The store records this when the block arrives, so that pinning a CIDv0 file does not have to
    read every chunk again.
    """
    try:
        return cid.codec == DAG_PB and data[:1] == _DAG_PB_DATA_TAG and not links_of(cid, data)
    except FormatError:
        return False
