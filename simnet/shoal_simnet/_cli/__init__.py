"""The `shoal-simnet` command."""
