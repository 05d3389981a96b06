"""Where a node's repo is, and how its settings are chosen."""
