"""What a nettest is told about the machine and the run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred, DeferredLock
from twisted.internet.task import deferLater

from daemonkit.dialing import DEFAULT_TOR_SOCKS, make_http
from daemonkit.fetch import Http
from ooniprobe_ctl.nettests.net.tls import SYSTEM_TRUST, Trust


@dataclass(frozen=True)
class Helper:
    """One address of a test helper, as a bouncer lists it."""

    address: str
    type: str = "legacy"
    front: str | None = None


@dataclass(frozen=True)
class Timeouts:
    """In seconds. ``measurement`` bounds all the steps of one input together."""

    lookup: float = 8
    connect: float = 10
    handshake: float = 10
    silence: float = 15
    body: float = 30
    echo: float = 5
    measurement: float = 60


@dataclass(frozen=True)
class TorSettings:
    """``socks`` belongs to a running tor. The rest is for the tors that nettests start."""

    socks: str = DEFAULT_TOR_SOCKS
    # Lines for each torrc, such as those that join a private Tor network.
    torrc: Sequence[str] = ()
    # Where torsf keeps tor's data between runs. None means that it starts afresh.
    directory: Path | None = None


@dataclass(frozen=True)
class Context:
    """Built once for a run, and shared by its measurements."""

    reactor: Any
    helpers: Mapping[str, Sequence[Helper]] = field(default_factory=dict)
    # A DNS server's host and port, to use in place of the system's resolver.
    resolver: tuple[str, int] | None = None
    allow_private: bool = False
    # An address's autonomous system number, or 0 or None.
    asn_of: Callable[[str], int | None] = lambda address: None
    # The probe's public address, whose pages are as private as those on loopback.
    probe_ip: str | None = None
    # What `find_resolver_ip` gave.
    resolver_ip: str | None = None
    tor: TorSettings = TorSettings()
    trust: Trust = SYSTEM_TRUST
    timeouts: Timeouts = Timeouts()
    # The treq client for test helpers. None means one that reuses no connection.
    http: Http | None = None

    @cached_property
    def helper_http(self) -> Http:
        return self.http or make_http(self.reactor, tor_socks=self.tor.socks)

    def turn(self) -> Deferred[Any]:
        """Wait for a pass of the reactor of one's own, before work that takes a millisecond or more.

        Measurements that start together also end together, and such a crowd would keep the API waiting.
        """
        return self._turns.run(deferLater, self.reactor, 0)

    @cached_property
    def _turns(self) -> DeferredLock:
        return DeferredLock()
