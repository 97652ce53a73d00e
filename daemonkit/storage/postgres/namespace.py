"""One daemon's part of a PostgreSQL database."""

from hashlib import sha256

from daemonkit.storage.interface import Schema
from daemonkit.storage.postgres import dialect
from daemonkit.storage.postgres.server import Connection


class Namespace:
    """A PostgreSQL schema, a notification channel and two advisory locks, named after the daemon."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self.name = schema.name.replace("-", "_")
        # Held by whoever is writing or upgrading.
        self.write_lock = self._lock_key("write")
        # Shared by running instances, so that a migration can tell that there are some.
        self.presence_lock = self._lock_key("presence")

    def __str__(self) -> str:
        return f"the PostgreSQL schema {self.name}"

    def _lock_key(self, purpose: str) -> int:
        return int.from_bytes(sha256(f"waypost {self.name} {purpose}".encode()).digest()[:7])

    def enter(self, connection: Connection) -> None:
        """Make plain table names mean this daemon's tables, and make commits durable."""
        connection.execute(
            f'SET search_path = "{self.name}";'
            "SET default_transaction_isolation = 'read committed';"
            "SELECT set_config('synchronous_commit', 'on', false)"
            " WHERE current_setting('synchronous_commit') = 'off'"
        )

    def version(self, connection: Connection) -> int:
        """0 if the daemon has never used this database."""
        found = connection.execute(
            "SELECT 1 FROM pg_tables WHERE schemaname = $1 AND tablename = 'schema_version'", [self.name]
        )
        if not found.rowcount:
            return 0
        return int(connection.execute("SELECT version FROM schema_version").fetchall()[0][0])

    def upgrade(self, connection: Connection) -> None:
        """Apply the missing steps, inside the caller's transaction."""
        connection.execute("SELECT pg_advisory_xact_lock($1)", [self.write_lock])
        version = self.version(connection)
        steps = self.schema.steps_after(version, self)
        if not version:
            # "IF NOT EXISTS" would need the right to create schemas even when an administrator made it.
            if not connection.execute("SELECT 1 FROM pg_namespace WHERE nspname = $1", [self.name]).rowcount:
                connection.execute(f'CREATE SCHEMA "{self.name}"')
            connection.execute("CREATE TABLE schema_version AS SELECT 0 AS version")
        for step in steps:
            connection.execute(dialect.schema_step(step))
            connection.execute("UPDATE schema_version SET version = version + 1")
