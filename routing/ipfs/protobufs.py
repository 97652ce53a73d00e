"""The protobuf messages of libp2p and IPNS, declared here so that nothing has to be generated."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

_Field = descriptor_pb2.FieldDescriptorProto
_BYTES, _NUMBER = _Field.TYPE_BYTES, _Field.TYPE_UINT64


def _message(name: str, **fields: Any) -> Any:
    """A proto2 message whose fields are numbered from 1, in this order."""
    file = descriptor_pb2.FileDescriptorProto(name=f"{name}.proto")
    message = file.message_type.add(name=name)
    for number, (field, kind) in enumerate(fields.items(), 1):
        message.field.add(name=field, number=number, type=kind, label=_Field.LABEL_OPTIONAL)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


Key = _message("Key", type=_NUMBER, data=_BYTES)
IpnsEntry = _message(
    "IpnsEntry",
    value=_BYTES,
    signature_v1=_BYTES,
    validity_type=_NUMBER,
    validity=_BYTES,
    sequence=_NUMBER,
    ttl=_NUMBER,
    public_key=_BYTES,
    signature_v2=_BYTES,
    data=_BYTES,
)


def parse(message: Any, data: bytes) -> Any:
    try:
        return message.FromString(data)
    except DecodeError:
        raise ValueError("not a protobuf") from None
