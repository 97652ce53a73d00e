"""A treq client for any delegated router."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import msgspec
from twisted.internet.defer import Deferred
from twisted.internet.task import deferLater

from daemonkit.addresses import split_url
from daemonkit.dialing import make_http
from daemonkit.errors import quoted
from daemonkit.fetch import FetchError, Http, Reply, fetch, within
from routing.ipfs import ipns
from routing.ipfs.announcements import sign
from routing.ipfs.errors import Malformed
from routing.ipfs.identifiers import commonly_spelled, ipns_name_text, parse_cid, parse_peer_id
from routing.ipfs.keys import PeerKey
from routing.ipfs.messages import MAX_KEYS, WriteResponse, decode_document
from routing.ipfs.reading import RecordReader, RouterError, refusal

__all__ = ["RouterError", "RoutingClient"]

MAX_LOOKUP_BYTES = 64 * 2**20
MAX_TRIES = 5

ProviderRecord = dict[str, Any]


def api_root(url: str) -> str:
    """The ``/routing/v1`` of a router, given with or without it. Raises ValueError."""
    parts = split_url(url.strip())
    if parts is None or parts.query or parts.fragment:
        raise ValueError("expected a router's URL, such as http://127.0.0.1:8190")
    if "@" in parts.netloc:
        raise ValueError("expected a router's URL with no user name or password")
    return parts.geturl().rstrip("/").removesuffix("/routing/v1") + "/routing/v1"


class RoutingClient:
    """Each method returns a Deferred.

    It fails with ValueError for a malformed argument, with RouterError if the router refuses, and
    with FetchError, RouterError's base, for any other trouble. After a 429 it waits and tries again.
    ``timeout`` bounds each write, and each lookup with all its pages.
    """

    def __init__(self, reactor: Any, url: str, *, http: Http = None, timeout: float = 30) -> None:
        self._clock, self._root, self._timeout = reactor, api_root(url), timeout
        self._http = http or make_http(reactor)
        self._last_timestamp = 0

    def provide(
        self,
        key: PeerKey,
        cids: Iterable[str],
        addresses: Sequence[str] = (),
        *,
        ttl: float = 0,
        draft: bool = False,
    ) -> Deferred[float]:
        """Announce that the key's peer has ``cids``, any number of them, at these multiaddrs.

        Asks for ``ttl`` seconds, where 0 leaves it to the router, and gives the seconds granted.
        The records have boxo's form, or with ``draft`` that of the 2022 draft.
        """
        units = 10**3 if draft else 10**9

        async def announce() -> float:
            granted = []
            for batch in _batches(cids):
                record = sign(key, batch, addresses, self._timestamp(), round(ttl * units), draft=draft)
                granted.append(await self._write("providers" if draft else "providers/", batch, record))
            least, now = min(granted, default=0) / units, self._clock.seconds()
            # The draft lets a router answer with a deadline.
            return least - now if least > now > 10**9 else least

        return Deferred.fromCoroutine(announce())

    def provide_unsigned(
        self, record: Mapping[str, object], cids: Iterable[str], token: str
    ) -> Deferred[None]:
        """Store a record that has no signature scheme, such as graphsync's, with the write token."""

        async def announce() -> None:
            for batch in _batches(cids):
                await self._write("providers", batch, record, {"authorization": f"Bearer {token}"})

        return Deferred.fromCoroutine(announce())

    def find_providers(
        self,
        cid: str,
        *,
        protocols: Sequence[str] = (),
        addresses: Sequence[str] = (),
        page_limit: int | None = None,
    ) -> Deferred[list[ProviderRecord]]:
        """The records of every page. The filters are ``filter-protocols`` and ``filter-addrs``."""
        found: list[ProviderRecord] = []
        query = _filters(protocols, addresses) | ({"pageLimit": str(page_limit)} if page_limit else {})
        return self._look_up("providers", cid, query, found.append, stream=False).addCallback(lambda _: found)

    def stream_providers(
        self,
        cid: str,
        receive: Callable[[ProviderRecord], object],
        *,
        protocols: Sequence[str] = (),
        addresses: Sequence[str] = (),
    ) -> Deferred[None]:
        """Pass each record to ``receive`` as it arrives. Cancel the Deferred to stop early."""
        return self._look_up("providers", cid, _filters(protocols, addresses), receive, stream=True)

    def find_peer(
        self, peer_id: str, *, protocols: Sequence[str] = (), addresses: Sequence[str] = ()
    ) -> Deferred[list[ProviderRecord]]:
        found: list[ProviderRecord] = []
        query = _filters(protocols, addresses)
        return self._look_up("peers", peer_id, query, found.append, stream=False).addCallback(lambda _: found)

    def put_ipns(self, name: str, record: bytes) -> Deferred[None]:
        async def put() -> None:
            reply = await self._send("PUT", _ipns_path(name), {"content-type": ipns.MEDIA_TYPE}, record)
            if reply.status != 200:
                raise refusal(reply)

        return Deferred.fromCoroutine(put())

    def get_ipns(self, name: str) -> Deferred[ipns.IpnsRecord | None]:
        """The name's record. It is verified here, and a forged one fails with InvalidRecord."""

        async def get() -> ipns.IpnsRecord | None:
            reply = await self._send("GET", _ipns_path(name), {"accept": ipns.MEDIA_TYPE})
            if reply.status not in (200, 404):
                raise refusal(reply)
            # Newer routers say "no record" with a 200 of another type.
            if reply.status == 404 or ipns.MEDIA_TYPE not in (reply.header("content-type") or ""):
                return None
            return ipns.verify_record(name, reply.body, self._clock.seconds())

        return Deferred.fromCoroutine(get())

    def _timestamp(self) -> int:
        # Only a later timestamp is sure to replace a record.
        self._last_timestamp = max(int(self._clock.seconds() * 1000), self._last_timestamp + 1)
        return self._last_timestamp

    async def _write(
        self, path: str, cids: Sequence[str], record: object, headers: Mapping[str, str] | None = None
    ) -> int:
        body = msgspec.json.encode({"Keys": cids, "Providers": [record]})
        reply = await self._send("PUT", path, {"content-type": "application/json", **(headers or {})}, body)
        if reply.status != 200:
            raise refusal(reply)
        try:
            [result] = decode_document(reply.body, WriteResponse, "the reply").ProvideResults
        except ValueError:
            raise FetchError("the reply does not hold one result for our one record") from None
        if result.Error:
            raise RouterError(reply.status, f"the router refused the record: {quoted(result.Error, 200)}")
        return result.AdvisoryTTL or 0

    def _send(
        self, method: str, path: str, headers: Mapping[str, str], body: bytes | None = None
    ) -> Deferred[Reply]:
        async def send() -> Reply:
            url = f"{self._root}/{path}"
            reply = await fetch(
                self._http, self._clock, method, url, headers=headers, body=body, timeout=self._timeout
            )
            if reply.status == 429:
                raise refusal(reply)
            return reply

        return self._patiently(send)

    def _look_up(
        self,
        route: str,
        name: str,
        query: Mapping[str, str],
        receive: Callable[[ProviderRecord], object],
        *,
        stream: bool,
    ) -> Deferred[None]:
        def parse(record: bytes) -> None:
            try:
                parsed = decode_document(record, dict, "a record")
            except Malformed:
                # Anyone can write a record, and a bad one must not hide the others.
                return
            receive(parsed)

        async def look_up() -> None:
            (parse_cid if route == "providers" else parse_peer_id)(name)
            url = f"{self._root}/{route}/{commonly_spelled(name)}"
            reader = RecordReader(self._http, url, query, parse, stream=stream, max_bytes=MAX_LOOKUP_BYTES)
            while await self._patiently(reader.read_page):
                pass

        return within(self._clock, self._timeout, Deferred.fromCoroutine(look_up()))

    def _patiently(self, attempt: Callable[[], Any]) -> Deferred[Any]:
        async def with_retries() -> Any:
            for _ in range(MAX_TRIES - 1):
                try:
                    return await attempt()
                except RouterError as error:
                    if error.status != 429 or error.retry_after > self._timeout:
                        raise
                    await deferLater(self._clock, error.retry_after)
            return await attempt()

        return Deferred.fromCoroutine(with_retries())


def _batches(cids: Iterable[str]) -> list[list[str]]:
    """Checks every CID first, so that a malformed one announces none."""
    distinct = list({parse_cid(cid): cid for cid in cids}.values())
    return [distinct[start : start + MAX_KEYS] for start in range(0, len(distinct), MAX_KEYS)]


def _filters(protocols: Sequence[str], addresses: Sequence[str]) -> dict[str, str]:
    given = {"filter-protocols": protocols, "filter-addrs": addresses}
    return {name: ",".join(values) for name, values in given.items() if values}


def _ipns_path(name: str) -> str:
    return f"ipns/{ipns_name_text(parse_peer_id(name))}"
