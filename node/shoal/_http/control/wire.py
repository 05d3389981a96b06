"""How an operation travels over the control port.

The request is `POST /api/NAME`. Its body is the arguments, as one line of JSON, and then the
operation's input, if any. The answer is a series of events, each one line of JSON:

    {"progress": {...}}                 now and then
    {"data": N}                         streamed bytes: N of them follow the line
    {"item": {...}}                     anything else that the operation streams
    {"result": {...}} or {"error": CODE, "message": TEXT}, last

So an error keeps its kind after output has begun, and an answer cut short never looks whole.
Closing the connection cancels the operation.
"""

import json
from collections.abc import Mapping
from typing import Any

from shoal import errors
from shoal._errors import BehindSymlink, NodeStopped

Event = Mapping[str, Any]

_ERRORS = {
    kind.code: kind
    for kind in vars(errors).values()
    if isinstance(kind, type) and "code" in vars(kind) and issubclass(kind, errors.ShoalError)
}


# Errors that share their parent's code. An event marks them with a key.
_SUBCLASSES = {
    "behind_symlink": BehindSymlink,
    "no_such_path": errors.NoSuchPath,
    "node_stopped": NodeStopped,
}


def encode_line(event: Event) -> bytes:
    return json.dumps(event).encode() + b"\n"


def error_event(error: errors.ShoalError) -> Event:
    marks = {key: True for key, kind in _SUBCLASSES.items() if isinstance(error, kind)}
    return {"error": error.code, "message": str(error), **marks}


def decode_event(line: bytes) -> Event:
    """Raises the error that the event carries."""
    if not line.endswith(b"\n"):
        raise daemon_gone()
    event: Event = json.loads(line)
    if "error" in event:
        marked = (kind for key, kind in _SUBCLASSES.items() if event.get(key))
        raise next(marked, _ERRORS.get(event["error"], errors.ShoalError))(event["message"])
    return event


def daemon_gone() -> errors.ShoalError:
    return NodeStopped("the daemon stopped before it had finished. See its log for why.")
