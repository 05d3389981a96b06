"""How an operation is declared.

    class Cat(Operation[CatResult, Buffer], name="cat", network=True):
        target: str
        offset: int = 0

        async def run(self, call: "Call[Buffer]") -> CatResult: ...

- The fields are the request, with its defaults. An instance is one request. It is checked when it
  is made, so every door has the same checks.
- The first type argument is the result: a TypedDict, which crosses the control port and is printed
  by `--json` just as it is.
- The second is what the operation streams before its result, through `call.emit`: bytes,
  TypedDicts, or `Never`. Bytes that stream the other way come from `call.source`.
- `run` is the handler.

An operation without a name is not offered on the control port, so its types need not be JSON.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from inspect import get_annotations
from types import UnionType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, dataclass_transform, get_origin

from shoal._operations.types import Out, R
from shoal.errors import InvalidInput

if TYPE_CHECKING:
    from shoal._operations.call import Call

BY_NAME: dict[str, type["Operation[Any, Any]"]] = {}
_LIFETIMES = ("ttl", "lifetime", "expires")
_REQUIRED = object()


@dataclass_transform()
class Operation(ABC, Generic[R, Out]):
    """To mypy, a subclass is a dataclass. It is not made by `dataclasses`, which generates code for
    each class: that would add about 15 ms to every command."""

    NAME: ClassVar[str]
    NETWORK: ClassVar[bool] = False
    FIELDS: ClassVar[dict[str, Any]] = {}
    """The type of each field. Its default, if it has one, is an attribute of the class."""
    _POSITIONAL: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(
        cls, name: str = "", network: bool = False, kw_only: bool = False
    ) -> None:
        super().__init_subclass__()
        cls.NAME, cls.NETWORK = name or cls.__name__.lower(), network or cls.NETWORK
        cls.FIELDS = cls.FIELDS | (own := get_annotations(cls))
        cls._POSITIONAL += () if kw_only else tuple(own)
        if name:
            BY_NAME[name] = cls

    def __init__(self, /, *values: object, **given: object) -> None:
        given.update(zip(self._POSITIONAL[: len(values)], values, strict=True))
        fields = self.__dict__
        for key, kind in self.FIELDS.items():
            default = getattr(self, key, _REQUIRED)
            fields[key] = value = given.pop(key, default)
            if value is _REQUIRED:
                raise InvalidInput(f"{self.NAME}: missing a required argument: {key!r}")
            # A quoted type is one of the node's own, which only typed code can pass.
            if value is not default and not isinstance(kind, str):
                self._check_field(key, value, kind)
        if given:  # The control port's client looks for these words, in every release.
            raise InvalidInput(f"{self.NAME}: got an unexpected keyword argument {min(given)!r}")

    def _check_field(self, key: str, value: object, kind: Any) -> None:
        if not _fits(value, kind):
            advice = ". Give a list of strings." if get_origin(kind) is Sequence else ""
            advice = ". Give a number of seconds." if key in _LIFETIMES else advice
            raise InvalidInput(f"{self.NAME}: {key} cannot be {value!r}{advice}")
        if key in _LIFETIMES and value == 0:
            raise InvalidInput(
                f"{self.NAME}: {key} must be longer than zero. Leave it out for none."
            )

    @property
    def needs_network(self) -> bool:
        """Whether a node that is started just for this must go online."""
        return self.NETWORK

    @property
    def is_lasting(self) -> bool:
        """Whether it runs until it is cancelled."""
        return False

    @property
    def output_may_repeat(self) -> bool:
        """Whether its caller can take an item twice, so that a second attempt does no harm."""
        return False

    @property
    def what_goes_on(self) -> str | None:
        """What the user should be told if they interrupt it, since that does not undo it."""
        return None

    def prepare_to_resume(self) -> None:
        """A door calls this before it gives a lasting request to a daemon that has restarted."""

    @abstractmethod
    async def run(self, call: "Call[Out]") -> R: ...


def _fits(value: object, kind: Any) -> bool:
    """No field of any request is negative, or has a NUL in it."""
    if kind in (int, float):
        return isinstance(value, (int, kind)) and 0 <= value < math.inf
    if isinstance(kind, UnionType):
        return any(_fits(value, option) for option in kind.__args__)
    if get_origin(kind) is Sequence:
        return isinstance(value, list | tuple) and all(_fits(item, str) for item in value)
    has_nul = isinstance(value, str) and "\0" in value
    return isinstance(value, get_origin(kind) or kind) and not has_nul
