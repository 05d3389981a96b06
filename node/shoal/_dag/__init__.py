"""Following the links between blocks, without knowing where the blocks are kept.

- `links`: which blocks a block links to, and which blocks need no storing.
- `walk`: visits the blocks of a DAG that are stored locally.
"""
