"""Dicts of limited size, for state that peers can make grow."""

from typing import Any


def put_bounded(entries: dict[Any, Any], key: object, value: object, limit: int) -> None:
    """Make `key` the newest entry. If there are then more than `limit`, drop the oldest."""
    entries.pop(key, None)
    entries[key] = value
    if len(entries) > limit:
        del entries[next(iter(entries))]
