"""Protobuf message classes, declared beside the code that uses them.

The `protobuf` runtime parses and serialises. Declaring the fields here, instead of
compiling .proto files, spares a code generator whose output is tied to one runtime version.
"""

from typing import Any, NamedTuple

from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from shoal_protocol import Buffer, FormatError

_Field = descriptor_pb2.FieldDescriptorProto
_POOL = descriptor_pool.DescriptorPool()


class Repeated(NamedTuple):
    """A repeated, unpacked field of the given type."""

    of: Any


def define(name: str, /, **fields: tuple[int, Any]) -> Any:
    """Make a proto2 message class from `field=(number, type)`.

    A type is a scalar's name ("bytes", "uint64", ...), a class made here, or `Repeated` of
    either. Declare enums as "int32" and strings as "bytes": proto2 leaves UTF-8 unchecked.
    """
    file = descriptor_pb2.FileDescriptorProto(name=f"{name}.proto", package="shoal")
    declared = file.message_type.add(name=name)
    for field_name, (number, kind) in fields.items():
        field = declared.field.add(name=field_name, number=number, label=_Field.LABEL_OPTIONAL)
        if isinstance(kind, Repeated):
            field.label, kind = _Field.LABEL_REPEATED, kind.of
        if isinstance(kind, str):
            field.type = getattr(_Field, f"TYPE_{kind.upper()}")
        else:
            field.type, field.type_name = _Field.TYPE_MESSAGE, f".{kind.DESCRIPTOR.full_name}"
            if kind.DESCRIPTOR.file.name not in file.dependency:
                file.dependency.append(kind.DESCRIPTOR.file.name)
    _POOL.AddSerializedFile(file.SerializeToString())
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(f"shoal.{name}"))


def parse(kind: Any, data: Buffer) -> Any:
    try:
        return kind.FromString(data)
    except message.DecodeError:
        raise FormatError(f"not a valid {kind.DESCRIPTOR.name} message") from None


def serialize(value: Any) -> bytes:
    data: bytes = value.SerializeToString()
    return data
