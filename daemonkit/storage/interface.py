"""What a store may ask of its database."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from twisted.application.service import IService
from twisted.internet.defer import Deferred
from zope.interface import Attribute

from daemonkit.errors import HttpError, UserError

Row = tuple[Any, ...]
Result = TypeVar("Result")


@dataclass(frozen=True)
class Schema:
    """A daemon's tables. Its version is the number of steps, so a released step never changes.

    Each step is a script in the SQL that both engines share, with the column types INTEGER (64
    bits), REAL, TEXT and BLOB. ``WITHOUT ROWID`` is allowed. No column counts up by itself.
    PostgreSQL takes no NUL in TEXT, and no more than 2,700 bytes in one index entry.
    """

    name: str
    steps: Sequence[str]

    @property
    def file_name(self) -> str:
        return f"{self.name}.sqlite"

    def steps_after(self, version: int, place: object) -> Sequence[str]:
        if version > len(self.steps):
            raise UserError(
                f"{place} has schema version {version}, from a newer Waypost; "
                f"this one reads up to version {len(self.steps)}"
            )
        return self.steps[version:]


class StorageUnavailable(HttpError):
    """The disk is full or the database is away. A later try may succeed."""

    def __init__(self, cause: str) -> None:
        super().__init__(503, f"storage is unavailable: {cause}", {b"retry-after": b"5"})


class Cursor(Protocol):
    @property
    def rowcount(self) -> int: ...

    def fetchone(self) -> Any: ...

    def fetchall(self) -> list[Any]: ...

    def __iter__(self) -> Iterator[Any]: ...


class Transaction(Protocol):
    """Statements take ``?`` placeholders on both engines."""

    def execute(self, sql: str, parameters: Sequence[Any] = ..., /) -> Cursor: ...

    def executemany(self, sql: str, rows: Iterable[Sequence[Any]], /) -> Cursor: ...


class IDatabase(IService):
    """Any call may fail with StorageUnavailable. Cancelling a Deferred does not undo its work."""

    shared = Attribute("Whether other instances may write to this database too.")
    available = Attribute("False while the database is known to be away or unwritable.")

    def write(work: Callable[[Transaction], Result], notify: str | None = None) -> Deferred[Result]:
        """Run ``work`` in a thread, as one transaction that is durable before the Deferred fires.

        Writes run one at a time, across all instances. If ``work`` raises, nothing is written.
        After the commit, other instances' listeners get ``notify``, a short text.
        """

    def read(work: Callable[[Transaction], Result]) -> Deferred[Result]:
        """Run ``work`` in a thread, on one consistent snapshot."""

    def lookup(sql: str, parameters: Sequence[Any] = ()) -> Deferred[list[Row]]:
        """One small indexed query. SQLite answers at once, since a thread would cost more than it."""

    def listen(listener: Callable[[str | None], object]) -> None:
        """Hear other instances' ``notify`` texts, and None whenever some may have been missed."""
