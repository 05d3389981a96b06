"""The types that the doors and the operations share."""

from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from typing import Any, Generic, Literal, NamedTuple, NotRequired, TypedDict, TypeVar

from shoal._progress import ProgressReport

R = TypeVar("R", covariant=True)
Json = TypeVar("Json", bound=Mapping[str, object])
"""The result of an operation that can be asked of another process."""
Out = TypeVar("Out")


class NodeIdentity(TypedDict):
    peer_id: str
    name: NotRequired[str | None]
    """Among a private swarm's members. Absent if the daemon is of the first release."""
    addrs: list[str]
    http: str | None
    control: str | None
    api: NotRequired[str | None]
    """The URL of Kubo's RPC API. Absent if the daemon is of the first release."""


CheckStatus = Literal["ok", "warn", "fail"]


class CheckInfo(TypedDict):
    name: str
    status: CheckStatus
    found: str
    advice: str


def check(name: str, status: CheckStatus, found: str, advice: str = "") -> CheckInfo:
    return {"name": name, "status": status, "found": found, "advice": advice}


class Warned(TypedDict, total=False):
    warnings: list[str]


class Streams(NamedTuple, Generic[Out]):
    """What flows between a door and a running operation. If a callback gives an awaitable, the
    operation waits for it."""

    source: AsyncIterator[bytes] | None = None
    sink: Callable[[Out], object] | None = None
    on_progress: Callable[[ProgressReport], object] | None = None


def warnings_in(result: Mapping[str, Any]) -> Sequence[str]:
    """Any result may have these sentences. The command prints them, and Python issues each as
    a ShoalWarning."""
    return list(result.get("warnings", ()))
