"""`shoal mount`: a tree as a read-only folder, by FUSE.

serving.py        mounts, and unmounts again
mount_point.py    checks the folder, and clears a stale mount from it
file_system.py    answers the kernel's requests, from a `Reader`
"""
