"""Finding an operation by its name, for a request that comes as JSON."""

import pkgutil
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from shoal import _operations
from shoal._operations.operation import BY_NAME, Operation
from shoal.errors import InvalidInput

for _module in pkgutil.iter_modules(_operations.__path__, f"{_operations.__name__}."):
    import_module(_module.name)


def parse_request(name: str, arguments: Mapping[str, Any]) -> Operation[Any, Any]:
    """The control port's client looks for the wording of this error, in every release."""
    if name not in BY_NAME:
        raise InvalidInput(f"there is no operation {name!r}. Restart the daemon after an upgrade.")
    return BY_NAME[name](**arguments)
