"""Benchmarks on real processes. A module here lists its rows in `ROWS`."""
