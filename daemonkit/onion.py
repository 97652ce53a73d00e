"""Publishing a daemon as a version 3 onion service, and again whenever tor comes back."""

import base64
import re
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from twisted.application.service import Service
from twisted.internet.defer import Deferred
from twisted.internet.defer import TimeoutError as DeferredTimeout
from twisted.internet.interfaces import IStreamClientEndpoint
from twisted.internet.task import deferLater
from twisted.logger import Logger

from daemonkit.dialing import local_endpoint
from daemonkit.files import stored_secret
from daemonkit.options import DaemonOptions
from daemonkit.textfile import FileError, read_lines, read_token
from daemonkit.tor import Tor, TorError, connect_control
from daemonkit.torrc import check_torrc

ANSWER_SECONDS = 60
LONGEST_RETRY_SECONDS = 15
# A tor of our own gets this long to pass on the last replies before it is stopped.
FLUSH_SECONDS = 1

_KEY = re.compile(r"ED25519-V3:[A-Za-z0-9+/]{86}==")
_log = Logger()

# Gives a txtorcon control connection for as long as the block lasts.
TorSource = Callable[[], AbstractAsyncContextManager[Any]]


def stored_key(path: Path) -> str:
    """The service's key in the form that tor's ADD_ONION takes. It is made on first use."""
    stored_secret(path, _new_key)
    key = read_token(path)
    if not _KEY.fullmatch(key):
        raise FileError(path, "this is not an ED25519-V3 onion key; it is damaged, or from a newer release")
    return key


def _new_key() -> bytes:
    # Tor wants the expanded form: a scalar clamped as in RFC 8032, then 32 bytes for nonces.
    key = bytearray(secrets.token_bytes(64))
    key[0] &= 0b11111000
    key[31] = key[31] & 0b00111111 | 0b01000000
    return b"ED25519-V3:" + base64.b64encode(key) + b"\n"


def tor_source(reactor: Any, options: DaemonOptions, data_dir: Path) -> TorSource:
    """The tor that the options name. Raises UserError for a mistake that waiting would not mend."""
    if options["tor-control"] is None:
        check_torrc(options["torrc"])
        return _own_tor(reactor, options["torrc"], data_dir)
    return _running_tor(
        reactor, local_endpoint(reactor, options["tor-control"]), options["tor-password-file"]
    )


def _read_password(path: Path) -> str:
    """Unlike a token, tor's password may hold spaces."""
    lines = read_lines(path, trailing_comments=False)
    if len(lines) != 1:
        raise FileError(path, "expected the password alone, on one line", lines[1][0] if lines else None)
    return lines[0][1]


def _running_tor(reactor: Any, endpoint: IStreamClientEndpoint, password_file: Path | None) -> TorSource:
    password = None if password_file is None else _read_password(password_file)

    @asynccontextmanager
    async def connected() -> AsyncIterator[Any]:
        connecting = Deferred.fromCoroutine(connect_control(endpoint, password))
        control = await connecting.addTimeout(ANSWER_SECONDS, reactor)
        try:
            yield control
        finally:
            # Tor withdraws a service when the connection that added it closes.
            control.transport.abortConnection()

    return connected


def _own_tor(reactor: Any, torrc: Sequence[str], data_dir: Path) -> TorSource:
    """``data_dir`` outlives the process, because choosing new guards at each start would expose the host."""

    @asynccontextmanager
    async def started() -> AsyncIterator[Any]:
        async with Tor(reactor, torrc=torrc, data_dir=data_dir, socks=False) as tor:
            await tor.start(ANSWER_SECONDS)
            try:
                yield tor.control
            finally:
                await deferLater(reactor, FLUSH_SECONDS)

    return started


class OnionService(Service):
    """Has tor send visitors of port 80 to ``port`` on loopback."""

    def __init__(self, reactor: Any, command: str, source: TorSource, key: str, port: int) -> None:
        self.published = False
        self._reactor, self._command, self._source = reactor, command, source
        self._key, self._port = key, port
        self._service_id: str | None = None
        self._pause = 0
        self._last_problem: str | None = None
        self._work: Deferred[None] | None = None

    def startService(self) -> None:
        super().startService()
        self._work = Deferred.fromCoroutine(self._keep_published())

    def stopService(self) -> Deferred[None] | None:
        super().stopService()
        if self._work is not None:
            self._work.cancel()
        return self._work

    async def _keep_published(self) -> None:
        while self.running:
            try:
                # Even the first try waits, since twistd sets up the process before it runs the reactor.
                await deferLater(self._reactor, self._pause)
                async with self._source() as control:
                    await self._publish_until_disconnected(control)
            except Exception as error:
                if self.running:
                    self._report(error)
            self._pause = min(2 * self._pause or 1, LONGEST_RETRY_SECONDS)

    async def _publish_until_disconnected(self, control: Any) -> None:
        from txtorcon import TorProtocolError
        from txtorcon.torcontrolprotocol import TorDisconnectError

        try:
            with suppress(TorDisconnectError):
                await control.add_event_listener("HS_DESC", self._descriptor_event)
                reply = await control.queue_command(f"ADD_ONION {self._key} Port=80,127.0.0.1:{self._port}")
                self._service_id = reply.partition("ServiceID=")[2].split()[0]
                _log.info("Publishing http://{id}.onion, which may take a minute", id=self._service_id)
                await control.when_disconnected()
        except TorProtocolError as error:
            raise TorError(f"tor refused the service: {error.text}") from None
        finally:
            self.published, self._service_id = False, None
        raise TorError("tor has gone away")

    def _descriptor_event(self, event: str) -> None:
        if not self.published and event.split()[:2] == ["UPLOADED", self._service_id]:
            self.published, self._pause, self._last_problem = True, 0, None
            _log.info(
                "{command} is published at http://{id}.onion", command=self._command, id=self._service_id
            )

    def _report(self, error: Exception) -> None:
        if isinstance(error, TorError):
            problem = str(error)
        elif isinstance(error, DeferredTimeout):
            problem = f"tor did not answer within {ANSWER_SECONDS} s"
        else:
            _log.failure("Publishing the onion service failed")
            return
        if problem != self._last_problem:
            self._last_problem = problem
            _log.warn("The onion service is down, and will be tried again: {problem}", problem=problem)
