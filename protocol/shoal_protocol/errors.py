"""The errors that parsers and state machines may raise."""


class FormatError(ValueError):
    """Bytes or text are not what they claim to be. Whoever supplied them is at fault."""


class ProtocolError(FormatError):
    """A peer broke the rules of a conversation, which cannot go on."""
