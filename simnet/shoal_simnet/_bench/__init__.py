"""Benchmarks on real processes.

A module here lists its rows in `ROWS`. A row is a function `name(bench)` that yields `Result`s. The
first line of its docstring is its help text.

A row compares contenders, such as Shoal and Kubo. A trial is a function that runs one contender
once and returns a `Sample`.
"""
