"""The type of block payloads."""

from typing import TypeAlias

Buffer: TypeAlias = bytes | memoryview
"""Bytes that nobody changes once they are handed on, so they are shared and sliced freely."""
