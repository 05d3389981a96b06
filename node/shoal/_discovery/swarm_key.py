"""Reading a `swarm.key` file that the user names."""

from pathlib import Path

from shoal.errors import InvalidInput
from shoal_protocol.errors import FormatError
from shoal_protocol.wire.pnet import parse_swarm_key

MAX_FILE_BYTES = 4096


def read_swarm_key(path: str | Path) -> bytes:
    try:
        with open(path, "rb") as file:
            return parse_swarm_key(file.read(MAX_FILE_BYTES))
    except OSError as error:
        raise InvalidInput(f"cannot read the swarm key {path}: {error.strerror}") from None
    except FormatError as error:
        raise InvalidInput(
            f"{path} is not a swarm key: {error}. "
            "Copy swarm.key again from a member of the swarm, or join with an invite"
        ) from None
