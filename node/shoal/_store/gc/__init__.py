"""Freeing space: garbage collection, eviction, compaction and the quota."""
