"""Turning files, folders and streams into blocks, and pinning them.

- `importer`: runs an add, and pins the result. `car_importer` does the same for a CAR file.
- `options`: the hash, the chunker and the other choices of an add.
- `block_builder`: hashes a source, and writes its blocks to the store.
- `scan`: reads a file or a tree on disk.
- `folder_listing`: the names in one folder.
- `selection`: which entries of a folder are added, and the ignore patterns.
"""
