"""Files and trees: adding them, reading them from the network, and writing them out.

- Finding content: `paths` parses what the user typed, and `resolver` follows it to an `entry`.
- Reading: `read` (a file's bytes), `listing` (a directory), `car` and `tar` (archives), `proof`.
- Keeping: `importing` adds local content, `pinning` fetches a DAG into the store, and `download`
  saves one to disk.
- Shared by those: `prefetch` and `tree_walk` (walking a DAG), `streams` (batching),
  `unpack_checks` (limits on hostile DAGs), `failures` (error messages) and `caller` (the process
  that named a local path).
"""
