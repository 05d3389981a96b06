"""How a command of the API is declared.

Options are written as words, such as `"only-hash|n"` for a name with its alias. Each of Kubo's
options is of one of three kinds:

- In `reads`: the handler acts on it.
- In `lacks`: it would change the result, and Shoal cannot do that. It is an error to set it to
  anything but false, or to the value after its `=`.
- In neither: it is for the client alone, or cannot change the result. It is ignored, as is any
  option that Kubo does not know.
"""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

JSON = "application/json"
_READ_BY_ALL = "timeout offline|local|L cid-base upgrade-cidv0-in-output"

Handler = TypeVar("Handler", bound=Callable[[Any, Any], Awaitable[None]])


class Endpoint(NamedTuple, Generic[Handler]):
    handler: Handler
    required: tuple[str, ...]
    """The names of the arguments that it needs."""
    most: int | None
    """How many arguments it takes; None for any number."""
    from_stdin: bool
    """Whether a multipart body holds further arguments, one on each line."""
    upload: str
    """If it needs a multipart body of files: Kubo's name for them."""
    media_type: str
    names: Mapping[str, str]
    """The long name of each declared option, by all of its names."""
    lacks: Mapping[str, str]
    """The harmless value of each option that is not supported."""


class Endpoints(dict[str, Endpoint[Any]]):
    """By path under /api/v0."""

    def add(
        self,
        paths: str,
        arguments: str = "",
        *,
        reads: str = "",
        lacks: str = "",
        from_stdin: bool = False,
        upload: str = "",
        media_type: str = JSON,
    ) -> Callable[[Handler], Handler]:
        """A decorator. `arguments` is written like `"first [optional] many..."`."""
        words = arguments.split()
        required = tuple(word.rstrip(".") for word in words if not word.startswith("["))
        most = None if "..." in arguments else len(words)
        lacks += " encoding|enc=json" if media_type == JSON else ""
        spellings = [word.partition("=")[0] for word in f"{_READ_BY_ALL} {reads} {lacks}".split()]
        names = {name: word.split("|")[0] for word in spellings for name in word.split("|")}
        harmless = {}
        for word in lacks.split():
            spelling, _, value = word.partition("=")
            harmless[spelling.split("|")[0]] = value or "false"

        def register(handler: Handler) -> Handler:
            endpoint = Endpoint(
                handler, required, most, from_stdin, upload, media_type, names, harmless
            )
            self.update(dict.fromkeys(paths.split(), endpoint))
            return handler

        return register
