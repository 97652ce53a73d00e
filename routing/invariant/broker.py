"""The broker's rules: who may register where, and what a lookup says."""

from collections import Counter
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from twisted.application.service import MultiService
from twisted.internet.defer import Deferred
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.errors import HttpError, quoted
from daemonkit.storage import IDatabase, StorageUnavailable
from routing.invariant.messages import Claim, Location, Receipt, place
from routing.invariant.metrics import Metrics
from routing.invariant.nonces import Nonces
from routing.invariant.probing import Answer, Prober
from routing.invariant.records import MINUTE, Record, milliseconds
from routing.invariant.store import Store, StoreFull
from routing.invariant.tokens import Identity, Token
from routing.invariant.validation import Validator

DEFAULT_MAX_SERVERS = 100_000
MAX_REGISTRATIONS = 512
MAX_REGISTRATIONS_PER_ADDRESS = 16
IDS_PER_PAGE = 1000
# A token outlives its ttl by this much, since clocks differ and an expired URL may still be tried.
TOKEN_GRACE = MINUTE

_RETRY = {b"retry-after": b"5"}
_log = Logger()


class Sender(NamedTuple):
    address: str | None = None
    is_local: bool = False
    has_token: bool = False


class Broker(MultiService):
    def __init__(
        self,
        clock: IReactorTime,
        database: IDatabase,
        prober: Prober,
        *,
        default_ttl: int = 0,
        max_servers: int = DEFAULT_MAX_SERVERS,
    ) -> None:
        super().__init__()
        self.database = database
        self.metrics = Metrics()
        self._clock, self._prober, self._default_ttl = clock, prober, default_ttl
        self._store = Store(database, max_servers)
        self._nonces = Nonces(clock, self._store, shared=database.shared)
        self._validator = Validator(clock, self._store, prober, self.metrics)
        self._validator.setServiceParent(self)
        self._identity: Identity | None = None
        self._registering: Counter[str | None] = Counter()

    def startService(self) -> None:
        super().startService()
        Deferred.fromCoroutine(self._prepare())

    async def _prepare(self) -> None:
        """Write now what lookups need, so that they go on if the disk fills. Failing that, they try."""
        with suppress(StorageUnavailable):
            _log.info("The broker's id is {id}", id=(await self.identity()).id)
            await self._nonces.take()

    async def identity(self) -> Identity:
        self._identity = self._identity or Identity(await self._store.seed())
        return self._identity

    async def locate(self, server_id: str) -> Location | None:
        record = await self._store.find(server_id)
        self.metrics.lookups["found" if record else "unknown"].inc()
        if record is None:
            return None
        identity = self._identity or await self.identity()
        nonce = await self._nonces.take()
        now = milliseconds(self._clock)
        if record.is_due(now):
            self._validator.start(record)
        ttl = record.time_left(now)
        token = identity.sign(bytes.fromhex(server_id), Token(nonce, ttl and now + ttl + TOKEN_GRACE))
        return Location(id=server_id, url=record.urls[0], urls=record.urls, ttl=ttl, token=token)

    async def servers(self, kind: str) -> AsyncIterator[list[str]]:
        """The ids of one kind, in order, a page at a time."""
        after = ""
        while page := await self._store.ids(kind, after, IDS_PER_PAGE):
            yield page
            after = page[-1]

    async def register(self, claim: Claim, sender: Sender) -> Receipt:
        """Raises HttpError with the cause of a refusal."""
        with self._turn(sender):
            identity = await self.identity()
            known = await self._store.find(claim.id)
            answers = await self._prober.ask(claim.urls, is_local=sender.is_local)
            urls = tuple(answer.url for answer in answers if answer.id == claim.id)
            if not urls:
                raise _refusal(answers)
            claimed = tuple(map(place, claim.urls))
            if known and not sender.has_token:
                claimed = await self._claim_against(known, urls, claimed)
            minnonce = await self._nonces.take()
            ttl = self._default_ttl if claim.ttl is None else claim.ttl
            record = Record(claim.id, urls, claimed, claim.kind, ttl, sender.is_local, minnonce)
            await self._save(record.renewed(milliseconds(self._clock)), known, sender)
        return Receipt(identity.id, identity.salt(bytes.fromhex(claim.id)).hex(), minnonce)

    async def _claim_against(
        self, known: Record, urls: tuple[str, ...], claimed: tuple[str, ...]
    ) -> tuple[str, ...]:
        """What a registration without the token gets to claim, for an id that is registered already.

        While the server answers at an old URL, nobody may take that URL away or add another.
        """
        places = set(map(place, urls))
        left_out = [url for url in known.urls if place(url) not in places]
        still_there = len(left_out) < len(known.urls)
        if still_there and not places <= set(known.claimed):
            raise _conflict()
        answers = await self._prober.ask(left_out, is_local=known.is_local)
        if any(answer.id == known.id for answer in answers):
            raise _conflict()
        return known.claimed if still_there else claimed

    async def _save(self, record: Record, known: Record | None, sender: Sender) -> None:
        def unless_moved_meanwhile(current: Record | None) -> Record:
            if (
                current
                and not sender.has_token
                and current.claimed not in (record.claimed, known and known.claimed)
            ):
                raise _conflict()
            return record

        try:
            await self._store.change(record.id, unless_moved_meanwhile)
        except StoreFull as error:
            raise HttpError(503, str(error)) from None

    @contextmanager
    def _turn(self, sender: Sender) -> Iterator[None]:
        """Each registration holds connections open, so only so many may be in progress."""
        trusted = sender.is_local or sender.has_token
        if not trusted and self._registering[sender.address] >= MAX_REGISTRATIONS_PER_ADDRESS:
            raise HttpError(429, "too many of your registrations are in progress", _RETRY)
        if self._registering.total() >= MAX_REGISTRATIONS:
            raise HttpError(503, "too many registrations are in progress", _RETRY)
        self._registering[sender.address] += 1
        try:
            yield
        finally:
            self._registering -= Counter([sender.address])


def _refusal(answers: list[Answer]) -> HttpError:
    causes = (
        f"{quoted(answer.url)} is refused: {answer.problem or 'it answers with another id'}"
        for answer in answers
    )
    return HttpError(403 if all(answer.forbidden for answer in answers) else 422, "; ".join(causes))


def _conflict() -> HttpError:
    return HttpError(409, "this id still answers at its old URL, so moving it needs the registration token")
