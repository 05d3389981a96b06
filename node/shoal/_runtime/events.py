"""Events let a lower layer notify the layers above it without importing them."""

from collections.abc import Callable
from typing import Generic, TypeVarTuple

Args = TypeVarTuple("Args")

Warn = Callable[[str], object]
"""A callback that takes a sentence, and shows it to the user as a warning."""


class Emitter(Generic[*Args]):
    """`emit` calls each subscriber at once, in the order in which they subscribed."""

    def __init__(self) -> None:
        self._subscribers: list[Callable[[*Args], object]] = []

    def subscribe(self, callback: Callable[[*Args], object]) -> None:
        self._subscribers.append(callback)

    def emit(self, *args: *Args) -> None:
        for callback in self._subscribers:
            callback(*args)
