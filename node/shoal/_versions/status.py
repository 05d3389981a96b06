"""What each running `publish --watch` and `pull --follow` is doing."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Literal, TypedDict

from shoal._runtime import Environment
from shoal_protocol.formats import Cid

FolderState = Literal["up to date", "updating", "waiting", "conflict", "failed"]
Notify = Callable[[str], Awaitable[None]]


class FolderInfo(TypedDict):
    path: str
    name: str
    role: Literal["publish", "pull"]
    state: FolderState
    detail: str
    cid: str | None
    updated: float | None


class FolderStatus:
    def __init__(self, info: FolderInfo, notify: Notify, env: Environment) -> None:
        self.info, self._notify, self._env = info, notify, env

    def updating(self) -> None:
        if not self.info["detail"]:  # A retry does not hide the problem that it is about.
            self.info["state"] = "updating"

    def done(self, cid: Cid) -> None:
        if self.info["cid"] != str(cid):
            self.info["cid"], self.info["updated"] = str(cid), self._env.wall_time()
        self.info["state"], self.info["detail"] = "up to date", ""

    async def held_up(self, state: FolderState, detail: str) -> None:
        """The user is told, unless this is the problem that they were told of last."""
        is_new = (state, _gist(detail)) != (self.info["state"], _gist(self.info["detail"]))
        self.info["state"], self.info["detail"] = state, detail
        if is_new:
            await self._notify(detail)


class FolderStatuses:
    def __init__(self, env: Environment) -> None:
        self.running: list[FolderStatus] = []
        self._env = env

    @contextmanager
    def track(
        self, role: Literal["publish", "pull"], path: str, name: str, notify: Notify
    ) -> Iterator[FolderStatus]:
        info = FolderInfo(
            path=path, name=name, role=role, state="updating", detail="", cid=None, updated=None
        )
        self.running.append(status := FolderStatus(info, notify, self._env))
        try:
            yield status
        finally:
            self.running.remove(status)


def _gist(detail: str) -> str:
    """Without its numbers, which differ from one attempt to the next."""
    return "".join(character for character in detail if not character.isdigit())
