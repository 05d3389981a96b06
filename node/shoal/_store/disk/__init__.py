"""File I/O for the store: writes, syncs, atomic replacement, and their errors."""
