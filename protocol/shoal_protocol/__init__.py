"""Formats and state machines, with no socket, file, clock or event loop.

This package is internal to Shoal: programs import `shoal`. The names here are used all over it.
"""

from typing import TypeAlias

Buffer: TypeAlias = bytes | memoryview
"""Bytes that nobody changes once they are handed on, so they are shared and sliced freely."""


class FormatError(ValueError):
    """Bytes or text are not what they claim to be. Whoever supplied them is at fault."""


class ProtocolError(FormatError):
    """A peer broke the rules of a conversation, which cannot go on."""
