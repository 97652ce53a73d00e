"""Commits the changes that are waiting as one transaction, and holds the store to its caps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from twisted.internet.defer import Deferred, fail

from daemonkit.errors import HttpError
from daemonkit.storage import IDatabase, StorageUnavailable, Transaction
from routing.ipfs.changes import NAMES, RECORD_BYTES, RECORDS, Growth

MAX_WAITING = 1000
CHANGES_PER_COMMIT = 16

Change = Callable[[Transaction], Growth]
_Waiting = tuple[Change, Deferred[None]]


@dataclass(frozen=True)
class Caps:
    records: int = 10_000_000
    record_bytes: int = 2048 * 2**20
    names: int = 100_000


class StoreFull(HttpError):
    def __init__(self, what: str) -> None:
        super().__init__(503, f"the store is full: it holds its limit of {what}", {b"retry-after": b"600"})


def apply_all(caps: Caps, changes: Sequence[Change], transaction: Transaction) -> None:
    """Raises StoreFull if they add to something that is then over its cap."""
    limits = {
        RECORDS: (caps.records, "provider records"),
        RECORD_BYTES: (caps.record_bytes, "bytes of provider records"),
        NAMES: (caps.names, "IPNS names"),
    }
    growth = Growth()
    for change in changes:
        growth.update(change(transaction))
    for what, added in growth.items():
        if added:
            [(total,)] = transaction.execute(
                """INSERT INTO amounts (what, amount) VALUES (?, ?) ON CONFLICT (what)
                DO UPDATE SET amount = amounts.amount + excluded.amount RETURNING amount""",
                (what, added),
            ).fetchall()
            cap, unit = limits[what]
            if added > 0 and total > cap:
                raise StoreFull(f"{cap:,} {unit}")


class Writer:
    def __init__(self, database: IDatabase, caps: Caps) -> None:
        self._database = database
        self._caps = caps
        self._waiting: list[_Waiting] = []
        self._busy = False

    def apply(self, change: Change) -> Deferred[None]:
        """Fires once all of the change is durable. Cancelling does not take it back."""
        if len(self._waiting) >= MAX_WAITING:
            return fail(StorageUnavailable("too many writes are waiting"))
        done: Deferred[None] = Deferred()
        self._waiting.append((change, done))
        if not self._busy:
            self._busy = True
            Deferred.fromCoroutine(self._work_off())
        return done

    async def _work_off(self) -> None:
        while self._waiting:
            batch = self._waiting[:CHANGES_PER_COMMIT]
            del self._waiting[:CHANGES_PER_COMMIT]
            await self._commit(batch)
        self._busy = False

    async def _commit(self, batch: Sequence[_Waiting]) -> None:
        try:
            await self._database.write(partial(apply_all, self._caps, [change for change, _ in batch]))
        except Exception as error:
            if len(batch) == 1 or isinstance(error, StorageUnavailable):
                for _, done in batch:
                    done.errback(error)
            else:
                # One change's refusal must not fail the others.
                for each in batch:
                    await self._commit([each])
        else:
            for _, done in batch:
                done.callback(None)
