"""DAG-JOSE: a JSON Web Signature (JWS) or an encrypted message (JWE), written as DAG-CBOR.

A JWS holds the CID of what it signs as plain bytes, under "payload". Decoders add that CID to the
value as "link". Any link of a JWE is encrypted, so no implementation follows it.
"""

from typing import Any

from shoal_protocol import Buffer, FormatError
from shoal_protocol.formats import lenient_cbor
from shoal_protocol.formats.cid import Cid


def decode(data: Buffer) -> dict[str, Any]:
    value = lenient_cbor.decode(data)
    match value:
        case {"payload": bytes(payload)}:
            return {"link": _signed_cid(payload), **value}
        case {"ciphertext": bytes()}:
            return dict(value)
    raise FormatError("not valid DAG-JOSE: it has neither a payload nor a ciphertext")


def _signed_cid(payload: bytes) -> Cid:
    try:
        return Cid.from_bytes(payload)
    except FormatError as error:
        raise FormatError(f"the payload of a DAG-JOSE block is not a CID: {error}") from None
