"""Simulations that replay exactly from a seed. Each module lists its own in `SCENARIOS`."""
