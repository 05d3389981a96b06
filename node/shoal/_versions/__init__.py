"""Folders that change: publishing versions of them, and keeping copies up to date.

- `publishing/`: makes a folder the newest version of a name, once or whenever it changes.
- `pulling/`: makes a folder equal to a version, once or whenever there is a new one.
- `tree_diff`: what differs between two trees.
- `file_chunks`: cuts a file into the chunks of a version.
- `status`: what the lasting runs of both are doing.
"""
