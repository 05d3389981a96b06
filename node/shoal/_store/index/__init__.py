"""The SQLite index, which says where each block lies. It can be rebuilt at any time."""
