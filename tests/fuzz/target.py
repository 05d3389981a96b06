"""A fuzz target: a parser, valid input for it, and the one error that it may raise."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from shoal_protocol import FormatError


class Target(NamedTuple):
    parse: Callable[[bytes], object]
    seeds: list[bytes]
    error: type[Exception] | tuple[()]

    def __call__(self, data):
        with suppress(self.error):
            self.parse(data)


def target(*seeds, error=FormatError):
    """For a parser of bytes. `error=()` allows none."""
    return lambda parse: Target(parse, list(seeds), error)


def text_target(*seeds, error=FormatError):
    """For a parser of text, which has surrogates where a command line or header was not UTF-8."""
    return lambda parse: Target(
        lambda data: parse(data.decode(errors="surrogateescape")),
        [seed.encode() for seed in seeds],
        error,
    )


def however_cut(read, data):
    """`read` takes a stream's pieces. Whole or byte by byte, it gives the same, or fails."""
    outcomes = []
    for pieces in ([data], [data[at : at + 1] for at in range(len(data))]):
        try:
            outcomes.append(read(pieces))
        except FormatError as error:
            outcomes.append(None)
            failure = error
    assert outcomes[0] == outcomes[1]
    if outcomes[0] is None:
        raise failure
