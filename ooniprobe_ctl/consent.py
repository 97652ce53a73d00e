"""Who may hear of a run. Publishing can endanger the user, so it is never the default."""

from dataclasses import dataclass
from urllib.parse import urlsplit

from daemonkit.addresses import parse_ip
from ooniprobe_ctl.results.record import Destination

PUBLIC_BOUNCER = "https://api.ooni.io"

_PUBLIC_DOMAINS = (".ooni.io", ".ooni.org", ".ooni.nu", ".ooni.torproject.org", ".nkvphnp3p6agi5qq.onion")


@dataclass(frozen=True)
class Wishes:
    """What a request or a deck file says about the backend."""

    bouncer: str | None = None
    collector: str | None = None
    upload: bool = True


@dataclass(frozen=True)
class Consent:
    """What the command line says. A request overrides it, and a deck file needs ``publish``."""

    bouncer: str = PUBLIC_BOUNCER
    collector: str | None = None
    publish: bool = False

    def bouncer_for(self, request: Wishes, deck: Wishes) -> str:
        # A bouncer's helpers learn every input, so a deck may not choose one unasked either.
        return request.bouncer or (deck.bouncer if self.publish else None) or self.bouncer

    def destination(self, request: Wishes, deck: Wishes) -> Destination:
        if not request.upload:
            return Destination(why_none="The run was started with uploading turned off.")
        if not (deck.upload or request.collector):
            return Destination(why_none="The deck file says no-collector.")
        named = request.collector or self.collector or request.bouncer
        from_deck = None if named else deck.collector or deck.bouncer
        if from_deck and self.publish:
            return Destination(from_deck, needs_publish=True)
        collector = named or self.bouncer
        public = is_public_service(collector)
        if self.publish or not public:
            return Destination(collector, needs_publish=public)
        refused = "an address that only a deck file names" if from_deck else "OONI's public collector"
        return Destination(why_none=f"oonid uploads to {refused} only if it is started with --publish.")


def _host(url: str) -> str:
    return (urlsplit(url).hostname or "").rstrip(".")


def is_public_service(url: str) -> bool:
    return f".{_host(url)}".endswith(_PUBLIC_DOMAINS)


def is_on_loopback(url: str) -> bool:
    address = parse_ip(_host(url))
    return address.is_loopback if address else _host(url) == "localhost"
