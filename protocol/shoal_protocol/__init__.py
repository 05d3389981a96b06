"""Formats and state machines, with no socket, file, clock or event loop.

This package is internal to Shoal: programs import `shoal`.
"""
