"""What a handler may use of a request. twisted.web's and the lean channel's both provide it."""

from typing import Any, BinaryIO, Protocol

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IAddress, IPushProducer

from daemonkit.errors import HttpError


class Request(Protocol):
    """A handler ends its reply by returning, or by firing the Deferred that it returned."""

    method: bytes
    uri: bytes
    path: bytes

    @property
    def args(self) -> dict[bytes, list[bytes]]: ...

    @property
    def content(self) -> BinaryIO: ...

    @property
    def transport(self) -> Any: ...

    @property
    def startedWriting(self) -> int: ...

    def getHeader(self, name: bytes, /) -> bytes | None:
        """The header with this lower-case name. Repeated ones are joined with commas."""

    def getClientAddress(self) -> IAddress: ...

    def isSecure(self) -> bool: ...

    def setResponseCode(self, code: int, /) -> None: ...

    def setHeader(self, name: bytes, value: bytes, /) -> None: ...

    def write(self, data: bytes, /) -> None: ...

    def registerProducer(self, producer: IPushProducer, streaming: bool, /) -> None: ...

    def unregisterProducer(self) -> None: ...

    def notifyFinish(self) -> Deferred[None]: ...


def query_text(request: Request, name: str) -> str | None:
    """The first value of a query parameter."""
    values = request.args.get(name.encode())
    try:
        return values[0].decode() if values else None
    except UnicodeDecodeError:
        raise HttpError(400, f"the parameter {name} is not UTF-8") from None
