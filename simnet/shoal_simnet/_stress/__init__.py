"""Soak and load tests on real processes."""
