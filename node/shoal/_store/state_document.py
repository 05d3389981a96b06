"""What names keep over a restart, as DAG-CBOR lists in the node's state."""

import asyncio
from collections.abc import Callable
from typing import Any, TypeVar

from shoal._store.interface import State
from shoal.errors import CorruptData
from shoal_protocol.formats import dagcbor

T = TypeVar("T")


class StateDocument:
    def __init__(self, state: State, name: str) -> None:
        self._state = state
        self._name = name
        self.lock = asyncio.Lock()
        """Held from reading to writing, so that no change overwrites another."""

    async def load(self, read: Callable[[Any], T]) -> T:
        """A damaged document raises CorruptData, and so is never replaced by an empty one."""
        data = await self._state.load(self._name)
        try:
            return read([] if data is None else dagcbor.decode(data))
        except (ValueError, TypeError, LookupError) as error:
            raise CorruptData(
                f"the repo's {self._name!r} state is damaged: {error}. "
                "Restore that file from a backup, or move it away to start afresh"
            ) from None

    async def save(self, rows: list[Any]) -> None:
        await self._state.save(self._name, dagcbor.encode(rows))
