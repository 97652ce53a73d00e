"""How to start each daemon, write to it and read back from it. The soak and the fault tests share this."""

import json
import re
import select
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from itertools import count
from pathlib import Path
from typing import Any, ClassVar

from benchmarks import routing_load
from benchmarks.calls import TIMEOUT_SECONDS, Call, Refused, finish
from benchmarks.make_bridges import make_bridges
from routing.ipfs import PeerKey, announcements

SECRET = "lab-secret"
# Requesters claim addresses that start so, in X-Forwarded-For.
REQUESTERS = "198.18."
# rdsys keeps its records in memory, so a pool gets this many bridges, and later writes move them.
BRIDGES_PER_POOL = 8


@dataclass
class Lab:
    """What the daemons of one run share."""

    folder: Path
    relay_url: str
    # Of the daemons that others need, by command.
    urls: dict[str, str] = field(default_factory=dict)
    # No two writes have the same number.
    numbers: Iterator[int] = field(default_factory=lambda: count(1))

    @property
    def resolver(self) -> str:
        """No name is ever looked up. Should one be, the question stays in the lab."""
        return self.relay_url.removeprefix("http://")


@dataclass(frozen=True)
class Receipt:
    """For an acknowledged write: how to ask for it, and what the reply must show."""

    query: Call
    shows: Callable[[bytes], bool]

    @classmethod
    def of_text(cls, query: Call, text: str) -> "Receipt":
        return cls(query, lambda reply: text.encode() in reply)


class Workload(ABC):
    """Whoever starts the daemon with ``arguments()`` sets ``url``."""

    command: ClassVar[str]
    url: str

    def __init__(self, lab: Lab) -> None:
        self.lab = lab

    def arguments(self) -> Sequence[object]:
        return ()

    def write(self) -> Receipt:
        """Raises Refused."""
        return self._write(next(self.lab.numbers))

    @abstractmethod
    def _write(self, number: int) -> Receipt: ...

    def holds(self, receipt: Receipt) -> bool:
        return receipt.shows(receipt.query.to(self.url))

    @abstractmethod
    def reads(self) -> list[Call]:
        """Other requests that users make, each of which succeeds after the first write."""

    def waits(self) -> list[Call]:
        """Long polls and streams."""
        return []

    def _json(self, call: Call) -> Any:
        return json.loads(call.to(self.url))


def _requester(number: int) -> dict[str, str]:
    return {"X-Forwarded-For": f"{REQUESTERS}{number // 250 % 4}.{number % 250 + 1}"}


def _eventually(condition: Callable[[], object], what: str) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"gave up waiting for {what}")
        time.sleep(0.02)


class SnowflakeBroker(Workload):
    """It stores only its metrics. Counts are rounded up to 8, so one write is 8 rendezvous."""

    command = "snowflake-broker"
    _matches = 0

    def arguments(self) -> Sequence[object]:
        return ("--trusted-hops", 1)

    def _write(self, number: int) -> Receipt:
        for each in range(8 * number, 8 * number + 8):
            self._rendezvous(each)
        self._matches = least = self._matches + 8
        line = re.compile(rb"client-snowflake-match-count (\d+)")
        return Receipt(Call("GET", "/metrics"), lambda reply: int(line.findall(reply)[0]) >= least)

    def _rendezvous(self, number: int) -> None:
        offer, answer = (
            json.dumps({"type": kind, "sdp": f"v=0\r\ns={number}\r\na={'x' * 1400}\r\n"})
            for kind in ("offer", "answer")
        )
        message = b"1.0\n" + json.dumps({"offer": offer, "nat": "restricted"}).encode()
        with ExitStack() as stack:
            proxy = stack.enter_context(closing(self._poll(number, "unrestricted").begin(self.url)))
            while True:
                asking = Call("POST", "/client", message, _requester(number))
                client = stack.enter_context(closing(asking.begin(self.url)))
                replies = select.poll()
                for connection in (proxy, client):
                    replies.register(connection.sock, select.POLLIN)
                if proxy.sock.fileno() in dict(replies.poll(TIMEOUT_SECONDS * 1000)):
                    break
                # The offer overtook the poll.
                finish(client)
            finish(proxy)
            Call("POST", "/answer", {"Sid": str(number), "Version": "1.3", "Answer": answer}).to(self.url)
            if (reply := json.loads(finish(client))) != {"answer": answer}:
                raise RuntimeError(f"the client got {reply}")

    @staticmethod
    def _poll(number: int, nat: str) -> Call:
        poll = {"Sid": str(number), "Version": "1.3", "Type": "standalone", "NAT": nat}
        return Call("POST", "/proxy", poll, _requester(number))

    def reads(self) -> list[Call]:
        return [Call("GET", "/debug"), Call("GET", "/robots.txt")]

    def waits(self) -> list[Call]:
        # No client of ours can use a restricted proxy.
        return [self._poll(-next(self.lab.numbers), "restricted")]


class Rdsys(Workload):
    """The authority's 2,000 bridges all go to the pool "email". A write posts one more."""

    command = "rdsys"
    pool = "email"

    def __init__(self, lab: Lab) -> None:
        super().__init__(lab)
        self._posts = count()

    def arguments(self) -> Sequence[object]:
        path = self.lab.folder / "backend.json"
        if not path.exists():
            pools = {"email": 1, "https": 0, "settings": 0}
            backend = make_bridges(self.lab.folder / "authority", 2000) | {
                "distribution_proportions": pools,
                "api_tokens": {pool: f"{SECRET}-{pool}" for pool in pools},
            }
            path.write_text(json.dumps({"backend": backend}))
        return ("--config", path)

    def _call(self, method: str, path: str, body: object) -> Call:
        return Call(method, path, body, {"Authorization": f"Bearer {SECRET}-{self.pool}"})

    def _post_bridge(self, backend: str, number: int) -> tuple[int, str]:
        """Returns its port and its fingerprint."""
        slot, port = next(self._posts) % BRIDGES_PER_POOL, 1024 + number % 60_000
        fingerprint = f"{self.pool.encode().hex():0<38}{slot:02x}".upper()
        bridge = {
            "type": "vanilla",
            "address": f"192.0.2.{slot + 1}",
            "port": port,
            "fingerprint": fingerprint,
        }
        self._call("POST", "/resources", [bridge]).to(backend)
        return port, fingerprint

    def _ask(self, path: str, *types: str) -> Call:
        return self._call("GET", path, {"request_origin": self.pool, "resource_types": types})

    def _write(self, number: int) -> Receipt:
        port, fingerprint = self._post_bridge(self.url, number)
        return Receipt.of_text(self._ask("/resources", "vanilla"), f'{port},"fingerprint":"{fingerprint}"')

    def reads(self) -> list[Call]:
        return [self._ask("/resources", "obfs4", "vanilla"), Call("GET", "/rdsys-backend-metrics")]

    def waits(self) -> list[Call]:
        return [self._ask("/resource-stream", "obfs4", "vanilla")]


class _Distributor(Rdsys):
    """A write is posted to the lab's backend, and is done when the distributor hands the bridge out."""

    asking: ClassVar[Call]

    def arguments(self) -> Sequence[object]:
        whole_pool = {"time_distribution": {"num_bridges_per_request": BRIDGES_PER_POOL, "num_periods": 1}}
        config = {
            "backend": {"web_api": {"api_address": self.lab.urls["rdsys"].removeprefix("http://")}},
            "distributors": {"https": whole_pool, "moat": whole_pool},
        }
        path = self.lab.folder / f"{self.command}.json"
        path.write_text(json.dumps(config))
        return (*super().arguments(), "--config", path, "--trusted-hops", 1)

    def _write(self, number: int) -> Receipt:
        port, fingerprint = self._post_bridge(self.lab.urls["rdsys"], number)
        query = Call(self.asking.method, self.asking.path, self.asking.body, _requester(number))
        receipt = Receipt.of_text(query, f":{port} {fingerprint}")
        _eventually(lambda: self.holds(receipt), f"{self.command} to hand a new bridge out")
        return receipt

    def waits(self) -> list[Call]:
        return []


class RdsysHttps(_Distributor):
    command, pool = "rdsys-https", "https"
    asking = Call("GET", "/bridges?transport=vanilla")

    def reads(self) -> list[Call]:
        return [Call("GET", "/?lang=fa"), Call("GET", "/options")]


class RdsysMoat(_Distributor):
    command, pool = "rdsys-moat", "settings"
    asking = Call("POST", "/moat/circumvention/defaults", {"transports": ["vanilla"]})

    def reads(self) -> list[Call]:
        settings = Call("POST", "/moat/circumvention/settings", {"country": "ru"})
        return [settings, Call("GET", "/moat/circumvention/builtin")]


class OoniHelpers(Workload):
    """No route reads a measurement, but one that is sent again gets the uid under which it is stored."""

    command = "ooni-helpers"

    def arguments(self) -> Sequence[object]:
        return ("--allow-private", "--resolver", self.lab.resolver)

    def _write(self, number: int) -> Receipt:
        measurement = {"test_name": "tcp_connect", "test_keys": {"number": number, "body": "x" * 4000}}
        submit = Call("POST", "/api/v1/submit_measurement", {"content": measurement})
        return Receipt.of_text(submit, self._json(submit)["measurement_uid"])

    def reads(self) -> list[Call]:
        control = {"http_request": f"{self.lab.relay_url}/{'0' * 64}/", "tcp_connect": []}
        return [Call("GET", "/api/v1/test-helpers"), Call("POST", "/", control)]


class Oonid(Workload):
    """A write is a run, which is uploaded to the lab's helpers. The quota evicts the oldest of hundreds."""

    command = "oonid"

    def arguments(self) -> Sequence[object]:
        return (
            "--bouncer",
            self.lab.urls["ooni-helpers"],
            "--resolver",
            self.lab.resolver,
            "--quota",
            "500K",
        )

    def _write(self, number: int) -> Receipt:
        target = self.lab.urls["ooni-helpers"].removeprefix("http://")
        self._await_idle()
        started = self._json(Call("POST", "/tests/tcp_connect/start", {"urllist": [target]}))
        self._await_idle()
        path = f"/results/{started['result_id']}"
        if not (result := self._json(Call("GET", path)))["measured"]:
            raise Refused(503, " ".join(result["warnings"]))
        return Receipt.of_text(Call("GET", f"{path}/measurements"), target)

    def _await_idle(self) -> None:
        _eventually(lambda: not self._json(Call("GET", "/status"))["runs"], "oonid's run to end")

    def reads(self) -> list[Call]:
        return [Call("GET", path) for path in ("/results", "/tests", "/decks", "/static/app.js")]


class DelegatedRouting(Workload):
    """A write is a new peer's announcement of ten keys."""

    command = "delegated-routing"

    def _write(self, number: int) -> Receipt:
        key, cids = PeerKey.generate(), [routing_load.cid(10 * number + each) for each in range(10)]
        record = announcements.sign(key, cids, routing_load.ADDRESSES, self._its_time(), 0, draft=False)
        Call("PUT", "/routing/v1/providers", b'{"Providers": [%b]}' % bytes(record)).to(self.url)
        self._latest = key.peer_id, cids[0]
        return Receipt.of_text(Call("GET", f"/routing/v1/providers/{cids[-1]}"), key.peer_id)

    def _its_time(self) -> int:
        """The router refuses a timestamp far from its own clock, which a test may have moved."""
        with closing(Call("GET", "/healthz").begin(self.url)) as connection:
            return int(parsedate_to_datetime(connection.getresponse().headers["date"]).timestamp() * 1000)

    def reads(self) -> list[Call]:
        peer, cid = self._latest
        streamed = Call("GET", f"/routing/v1/providers/{cid}", headers={"Accept": "application/x-ndjson"})
        return [streamed, Call("GET", f"/routing/v1/peers/{peer}?filter-addrs=tcp")]


class InvariantBroker(Workload):
    """A write registers a server. Its ttl is so short that looking it up starts a validation."""

    command = "invariant-broker"

    def _write(self, number: int) -> Receipt:
        server_id = f"{number:064x}"
        url = f"{self.lab.relay_url}/{server_id}"
        Call("POST", "/broker/register/", {"id": server_id, "url": url, "kind": "k", "ttl": 1}).to(self.url)
        return Receipt.of_text(Call("GET", f"/broker/location/{server_id}"), url)

    def reads(self) -> list[Call]:
        return [Call("GET", "/broker/servers/k/"), Call("GET", "/id/")]


# Each comes after any daemon that it needs.
WORKLOADS: dict[str, type[Workload]] = {
    workload.command: workload
    for workload in (
        SnowflakeBroker,
        Rdsys,
        RdsysHttps,
        RdsysMoat,
        OoniHelpers,
        Oonid,
        DelegatedRouting,
        InvariantBroker,
    )
}
