"""From the SQL that stores are written in to PostgreSQL's."""

import re
from functools import lru_cache
from itertools import count

_LITERAL_OR_COMMENT = r"""'[^']*'|"[^"]*"|--[^\n]*|(?s:/\*.*?\*/)"""
_PLACEHOLDER = re.compile(rf"{_LITERAL_OR_COMMENT}|\?")
_TYPE = re.compile(rf"{_LITERAL_OR_COMMENT}|\b(?:AS TEXT|INTEGER|REAL|TEXT|BLOB|WITHOUT ROWID)\b")
_TYPES = {
    "INTEGER": "BIGINT",
    "REAL": "DOUBLE PRECISION",
    # Byte order, as in SQLite, whatever the database's locale is. A cast takes no collation.
    "TEXT": 'TEXT COLLATE "C"',
    "BLOB": "BYTEA",
    "WITHOUT ROWID": "",
}


@lru_cache(maxsize=512)
def statement(sql: str) -> str:
    numbers = count(1)
    return _PLACEHOLDER.sub(lambda found: f"${next(numbers)}" if found[0] == "?" else found[0], sql)


def schema_step(script: str) -> str:
    return _TYPE.sub(lambda found: _TYPES.get(found[0], found[0]), script)
