"""Content addressing: CIDs, codecs, UnixFS and archives."""
