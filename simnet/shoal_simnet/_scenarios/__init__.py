"""Experiments that replay from a seed. A module here lists its own in `SCENARIOS`."""
