"""Large and slow replies, written no faster than the peer reads them."""

from collections.abc import AsyncIterable, Iterable

from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IPushProducer
from zope.interface import implementer

from daemonkit.web.request import Request

CHUNK_BYTES = 64 * 1024


@implementer(IPushProducer)
class BackPressure:
    """While it is entered, ``await send(data)`` returns once the peer has room for more."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._paused = False
        self._room: Deferred[None] | None = None

    def __enter__(self) -> "BackPressure":
        self._request.registerProducer(self, True)
        return self

    def __exit__(self, *exception: object) -> None:
        # twisted.web forgets a request's channel when the peer hangs up.
        if getattr(self._request, "channel", None) is not None:
            self._request.unregisterProducer()

    async def send(self, data: bytes) -> None:
        self._request.write(data)
        if self._paused:
            self._room = Deferred()
            await self._room

    def pauseProducing(self) -> None:
        self._paused = True

    def resumeProducing(self) -> None:
        self._paused = False
        room, self._room = self._room, None
        if room is not None and not room.called:
            room.callback(None)

    def stopProducing(self) -> None:
        # The hang-up also cancels the handler, which ends the wait.
        self._paused = True


async def send_chunks(request: Request, chunks: Iterable[bytes] | AsyncIterable[bytes]) -> None:
    """Write each chunk as the peer makes room. An error part-way cuts the connection, so it shows."""
    if request.method == b"HEAD":
        return
    with BackPressure(request) as output:
        if isinstance(chunks, AsyncIterable):
            async for chunk in chunks:
                await output.send(chunk)
        else:
            for chunk in chunks:
                await output.send(chunk)
