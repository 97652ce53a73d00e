"""The broker's command line. Where the Go broker has the same option, it has the same name."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from daemonkit.errors import UserError
from daemonkit.listening import tcp_endpoint
from daemonkit.options import DaemonOptions, path, positive_number, seconds

DEFAULT_LISTENER = "127.0.0.1:8080"
MAX_WORKERS = 256
MAX_SECONDS = 366 * 86400

_LACKING = {
    "acme-": "has no ACME client; get a certificate with certbot, and give --cert and --key",
    "broker-sqs-": "has no SQS rendezvous",
    "sqs-": "has no SQS rendezvous",
    "ip-count-": "writes no address count logs; /metrics counts unique addresses",
}
_EXCLUSIVE = [
    ("disable-tls", "cert"),
    ("disable-tls", "key"),
    ("redis", "redis-file"),
]


class BrokerOptions(DaemonOptions):
    command = "snowflake-broker"
    longdesc = "Match censored Tor users with volunteer WebRTC proxies."

    optParameters: list[list[Any]] = [
        ["addr", None, None, f"HOST:PORT to listen on, like --listen (default: {DEFAULT_LISTENER})."],
        ["bridge-list-path", None, None, "The bridges that clients may ask for, as JSON Lines.", path],
        ["allowed-relay-pattern", None, None, "Refuse proxies whose relay pattern is narrower than this."],
        ["poll-interval-filepath", None, None, "A JSON file of intervals that pace proxy addresses.", path],
        ["client-timeout", None, 5, "The seconds within which a client gets its reply.", seconds],
        ["proxy-timeout", None, 10, "The seconds for which a proxy's poll is held.", seconds],
        ["geoipdb", None, None, "Tor's geoip file, or an MMDB (default: Tor's, if installed).", path],
        ["geoip6db", None, None, "The same for IPv6.", path],
        ["metrics-interval", None, 86400, "The seconds that a metrics document covers.", seconds],
        ["metrics-log", None, None, "A file to which each finished metrics document is appended.", path],
        ["redis", None, None, "A redis://, rediss:// or unix:// URL, to match across instances."],
        ["redis-file", None, None, "A file that holds the --redis URL, to keep it out of ps.", path],
        ["workers", None, 1, "How many processes serve the port. More than 1 needs Redis.", positive_number],
    ]
    optFlags: list[list[Any]] = [
        ["strict-nat", None, "Give a client of unknown NAT type only open proxies, as the Go broker does."],
        ["disable-geoip", None, "Count every address under the country ??."],
        ["disable-tls", None, "Insist on plain HTTP, which is the default without --cert."],
    ]

    def parseOptions(self, options: Sequence[str] | None = None) -> None:
        # Go also takes long options with one dash.
        words = [self._with_two_dashes(word) for word in options or ()]
        self.arguments, self.directory = words, Path.cwd()
        for word in words:
            name = word.lstrip("-").partition("=")[0]
            for start, lack in _LACKING.items():
                if word.startswith("-") and name.startswith(start):
                    raise SystemExit(f"{self.command}: --{name} is not supported: this broker {lack}")
        super().parseOptions(words)

    def _with_two_dashes(self, word: str) -> str:
        return f"-{word}" if word.startswith("-") and word[1:].partition("=")[0] in self.synonyms else word

    def postOptions(self) -> None:
        for one, other in _EXCLUSIVE:
            if self[one] and self[other]:
                raise UserError(f"give --{one} or --{other}, but not both")
        for name in ("client-timeout", "proxy-timeout", "metrics-interval"):
            if self[name] > MAX_SECONDS:
                raise UserError(f"--{name}: expected at most {MAX_SECONDS:,} seconds")
        if self["metrics-interval"] < 1:
            raise UserError("--metrics-interval: expected 1 second or more")
        if self["workers"] > MAX_WORKERS:
            raise UserError(f"--workers: expected at most {MAX_WORKERS}")
        if self["workers"] > 1 and self["redis"] is None and self["redis-file"] is None:
            raise UserError(
                "--workers above 1 needs --redis URL, since a poll, its offer and its answer "
                "may each reach a different worker"
            )
        if self["addr"] is not None:
            self["listen"].append(tcp_endpoint(self["addr"]))
