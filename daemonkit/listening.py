"""Binding the sockets that a daemon serves on."""

import errno
import os
import resource
import socket
import stat
from contextlib import suppress
from typing import Any

from twisted.internet import tcp
from twisted.internet.address import UNIXAddress
from twisted.internet.endpoints import UNIXServerEndpoint, quoteStringArgument, serverFromString
from twisted.internet.error import CannotListenError
from twisted.internet.interfaces import IListeningPort, IProtocolFactory
from twisted.python.failure import Failure

from daemonkit.addresses import join_host_port, split_host_port
from daemonkit.errors import UserError, quoted

BACKLOG = 4096
# Left for state files, logs and outgoing connections when peers have taken all the rest.
RESERVED_DESCRIPTORS = 128
# A connection over the limit keeps its descriptor for a turn or two, so these come out of the reserve.
ACCEPTS_PER_TURN = 32


def tcp_endpoint(address: str) -> str:
    """The endpoint string for ``HOST:PORT``. As in Go, an empty host means every interface."""
    try:
        host, port = split_host_port(address)
    except ValueError as error:
        raise UserError(f"bad address {quoted(address)}: {error}") from None
    host = host or ("::" if socket.has_dualstack_ipv6() else "0.0.0.0")
    return f"tcp:{port}:interface={quoteStringArgument(host)}"


def listen(reactor: Any, description: str, factory: IProtocolFactory) -> IListeningPort:
    """Bind now, so that a bad port is reported before twistd detaches.

    ``description`` is a Twisted endpoint string, ``HOST:PORT``, or ``fd:N`` for an inherited socket.
    """
    try:
        port = _bind(reactor, description, factory)
    except (CannotListenError, OSError) as error:
        cause = getattr(error, "socketError", error)
        raise UserError(f"cannot listen on {description}: {getattr(cause, 'strerror', cause)}") from None
    except UserError:
        raise
    except Exception:
        # Each of Twisted's parsers raises whatever it meets.
        raise UserError(
            f"cannot listen on {quoted(description)}: expected an endpoint such as "
            "127.0.0.1:8080, tcp:8080:interface=127.0.0.1 or unix:/run/waypost.sock"
        ) from None
    if isinstance(port, tcp.Port):
        _limit_accepts(port)
        if port.backlog == tcp.Port.backlog and not description.startswith(("fd:", "systemd:")):
            port.socket.listen(BACKLOG)
    return port


def _limit_accepts(port: Any) -> None:
    """Twisted's batch grows for as long as connections are waiting."""
    accept = port.doRead

    def accept_some() -> None:
        port.numberAccepts = min(port.numberAccepts, ACCEPTS_PER_TURN)
        accept()

    port.doRead = accept_some


def _bind(reactor: Any, description: str, factory: IProtocolFactory) -> IListeningPort:
    kind = description.partition(":")[0]
    if kind == "fd":
        return _adopt(reactor, int(description[3:]), factory)
    if description.startswith((":", "[", "localhost:")) or kind.count(".") == 3:
        description = tcp_endpoint(description)
    endpoint: Any = serverFromString(reactor, description)
    if isinstance(endpoint, UNIXServerEndpoint):
        # Twisted's lock names a pid, which is wrong once twistd forks and is reused in a container.
        endpoint._wantPID = False
        _remove_if_stale(endpoint._address)
    outcome: list[IListeningPort | Failure] = []
    endpoint.listen(factory).addBoth(outcome.append).cancel()
    if isinstance(outcome[0], Failure):
        if isinstance(outcome[0].value, CannotListenError | OSError | OverflowError):
            outcome[0].raiseException()
        raise UserError(f"cannot listen on {quoted(description)}: it does not bind at once")
    return outcome[0]


def _remove_if_stale(path: str) -> None:
    """A crash leaves a Unix socket on which nothing listens."""
    with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if stat.S_ISSOCK(os.lstat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)


def _adopt(reactor: Any, descriptor: int, factory: IProtocolFactory) -> IListeningPort:
    with socket.socket(fileno=descriptor) as inherited:
        if not inherited.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            inherited.detach()
            raise OSError(errno.EINVAL, "it is not a listening socket")
        inherited.setblocking(False)
        port: IListeningPort = reactor.adoptStreamPort(descriptor, inherited.family, factory)
    if inherited.family == socket.AF_UNIX:
        # Twisted unlinks a Unix socket on closing it, but this one belongs to whoever passed it.
        adopted: Any = port
        adopted.connectionLost = lambda reason: tcp.Port.connectionLost(adopted, reason)
    return port


def describe(port: IListeningPort, *, secure: bool = False) -> str:
    """The URL of a bound port."""
    address: Any = port.getHost()
    if isinstance(address, UNIXAddress):
        return f"unix:{os.fsdecode(address.name or b'')}"
    return f"http{'s' if secure else ''}://{join_host_port(address.host, address.port)}"


def claim_descriptors(connections: int) -> int:
    """Raise the limit on open files towards ``connections``, and return how many of them fit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = connections + RESERVED_DESCRIPTORS
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        wanted = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return min(connections, max(wanted - RESERVED_DESCRIPTORS, wanted // 2))
