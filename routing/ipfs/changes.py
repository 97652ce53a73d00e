"""Every change to the tables. Each runs inside a transaction, and returns how much it adds."""

from collections import Counter
from collections.abc import Sequence

from daemonkit.storage import Transaction
from routing.ipfs.announcements import Announcement
from routing.ipfs.ipns import IpnsRecord
from routing.ipfs.records import digest

RECORDS, RECORD_BYTES, NAMES = "records", "record_bytes", "names"
EXPIRY_STEP = 200

Growth = Counter[str]


def placeholders(count: int, form: str = "?") -> str:
    return ",".join([form] * count)


def announce(transaction: Transaction, announcements: Sequence[Announcement], now: int) -> Growth:
    growth = Growth()
    for each in announcements:
        record_id = digest(b"%d %b" % (each.record.kind, each.record.body))
        added = _add_providers(transaction, each, record_id)
        renewed = added < len(each.keys) and _renew_providers(transaction, each, record_id, now)
        if added or renewed:
            growth[RECORDS] += added
            growth[RECORD_BYTES] += _keep_record(transaction, each, record_id)
    return growth


def _add_providers(transaction: Transaction, new: Announcement, record_id: bytes) -> int:
    # One statement for all the keys, since a statement costs a turn at the GIL or a round trip.
    # SQLite needs the WHERE to tell ON CONFLICT from a join's ON.
    return transaction.execute(
        f"""INSERT INTO providers (multihash, peer, kind, record, signed_at, tag, expires, forget)
        SELECT column1, ?, ?, ?, ?, ?, ?, ? FROM (VALUES {placeholders(len(new.keys), "(?)")}) AS announced
        WHERE true ON CONFLICT DO NOTHING""",
        (*new.record[:2], record_id, new.timestamp, new.tag, new.expires, new.forget, *new.keys),
    ).rowcount


def _renew_providers(transaction: Transaction, new: Announcement, record_id: bytes, now: int) -> int:
    """A later timestamp wins. An equal one changes a live record, unless it is a repeat."""
    values = (record_id, new.timestamp, new.tag, new.expires, new.forget)
    return transaction.execute(
        f"""UPDATE providers SET record = ?, signed_at = ?, tag = ?, expires = ?, forget = ?
        WHERE multihash IN ({placeholders(len(new.keys))}) AND peer = ? AND kind = ?
        AND (signed_at < ? OR (signed_at = ? AND tag <> ? AND expires > ?))""",
        (*values, *new.keys, *new.record[:2], new.timestamp, new.timestamp, new.tag, now),
    ).rowcount


def _keep_record(transaction: Transaction, new: Announcement, record_id: bytes) -> int:
    """A record lasts as long as the last key that refers to it. Returns the bytes added."""
    times = (new.timestamp, new.expires, new.forget)
    old = transaction.execute(
        "SELECT signed_at, expires, forget FROM records WHERE id = ?", (record_id,)
    ).fetchone()
    if old is not None:
        transaction.execute(
            "UPDATE records SET signed_at = ?, expires = ?, forget = ? WHERE id = ?",
            (*map(max, old, times), record_id),
        )
        return 0
    transaction.execute(
        "INSERT INTO records (id, peer, kind, body, signed_at, expires, forget) VALUES (?, ?, ?, ?, ?, ?, ?)",
        (record_id, *new.record, *times),
    )
    return len(new.record.body)


def publish(transaction: Transaction, name: bytes, record: IpnsRecord, now: int) -> Growth:
    old = transaction.execute("SELECT expires, precedence FROM names WHERE name = ?", (name,)).fetchone()
    if old is None or old[0] <= now or old[1] < record.precedence:
        transaction.execute(
            """INSERT INTO names (name, expires, precedence, body) VALUES (?, ?, ?, ?)
            ON CONFLICT (name) DO UPDATE
            SET expires = excluded.expires, precedence = excluded.precedence, body = excluded.body""",
            (name, record.validity_ns // 10**6, record.precedence, record.encoded),
        )
    return Growth({NAMES: int(old is None)})


def forget_some(transaction: Transaction, now: int) -> Growth:
    """One small step, so that other writes get their turn between two."""
    step = (now, EXPIRY_STEP)
    providers = transaction.execute(
        """DELETE FROM providers WHERE (multihash, peer, kind) IN
        (SELECT multihash, peer, kind FROM providers WHERE forget <= ? ORDER BY forget LIMIT ?)""",
        step,
    ).rowcount
    sizes = transaction.execute(
        """DELETE FROM records WHERE id IN
        (SELECT id FROM records WHERE forget <= ? ORDER BY forget LIMIT ?) RETURNING length(body)""",
        step,
    ).fetchall()
    names = transaction.execute(
        """DELETE FROM names WHERE name IN
        (SELECT name FROM names WHERE expires <= ? ORDER BY expires LIMIT ?)""",
        step,
    ).rowcount
    return Growth({RECORDS: -providers, RECORD_BYTES: -sum(size for (size,) in sizes), NAMES: -names})
