"""The repo on disk: blocks, pins and small state."""
