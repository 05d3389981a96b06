"""The part of the cache that points into the outputs of downloads, instead of holding copies.

An *output* is the file or folder that one `get` writes. It belongs to the user, who may edit, move
or delete it at any time. So a pointer is only a hint: a read through it is verified, and a failure
is not damage. Pointers are in no pack and not in the `blocks` table, so no pin can rest on one.

- `tables`: the rows in the index.
- `reader`: finds and verifies blocks, on any thread.
- `writer`: saves pointers and forgets outputs, on the writer thread.
"""
