"""What can go wrong, by who is at fault.

Each message says what failed and what to try. `code` is the same word in Python, in
HTTP answers and in the command's JSON.
"""

__all__ = [
    "Conflict",
    "CorruptData",
    "InvalidInput",
    "NoSpace",
    "NoSuchPath",
    "NotFound",
    "RepoBusy",
    "ShoalError",
    "ShoalWarning",
    "Stalled",
    "Unreachable",
]


class ShoalError(Exception):
    """The base of every error that Shoal raises on purpose."""

    code = "failed"


class InvalidInput(ShoalError, ValueError):
    """An argument, setting or file is not acceptable. Trying again will not help."""

    code = "invalid_input"


class NotFound(ShoalError):
    """Nobody within reach has the content, or the path or name does not exist."""

    code = "not_found"


class NoSuchPath(NotFound):
    """The content was read, and the path is not in it. Trying again will not help.

    Any other NotFound may only mean that the content is out of reach for now.
    """


class Stalled(ShoalError):
    """A transfer began, then made no progress for as long as the timeout allows."""

    code = "stalled"


class Unreachable(ShoalError):
    """A peer could not be reached, or the connection to it broke."""

    code = "unreachable"


class NoSpace(ShoalError):
    """The quota or the disk is full."""

    code = "no_space"


class CorruptData(ShoalError):
    """Data does not match its hash, or a DAG contradicts itself."""

    code = "corrupt_data"


class Conflict(ShoalError):
    """A pull would have to replace or delete the user's own work, so it changed nothing."""

    code = "conflict"


class RepoBusy(ShoalError):
    """Another process holds the repo."""

    code = "repo_busy"


class ShoalWarning(UserWarning):
    """A call succeeded, but its result may not be what the caller expects."""
