"""Reads files and folders in the caller's own thread, for `shoal://` and `shoal mount`.

    bulk.py         fetches for many reads at once
    reader.py       the bytes of a file
    tree.py         paths, symlinks and listings
    read_ahead.py   notices reads that go through a file or a folder in order
    loader.py       verifies a mounted file's next blocks on another core
    decoded.py      blocks with links, in a compact form
    blocks.py       verified blocks: from memory, from the repo's files, or else from the node
    kernel_waits.py how long a mount waits for the node
    cache.py        all that is remembered, within a budget

The node is asked only where blocks lie, many at a time, and for those that it lacks. So any
number of processes can read held content without waiting for each other. Any thread may call
anything here, and so may a forked child.
"""
