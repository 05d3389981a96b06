"""Content addressing: CIDs, codecs, UnixFS and archives."""

from shoal_protocol.formats.cid import DAG_PB, MAX_BLOCK_BYTES, RAW, Block, Cid

__all__ = ["DAG_PB", "MAX_BLOCK_BYTES", "RAW", "Block", "Cid"]
