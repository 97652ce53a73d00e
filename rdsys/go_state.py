"""Taking over the Go backend's ``storage_dir``, so that no bridge changes pools in the move."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from daemonkit.textfile import FileError, parse_json, read_text
from rdsys import syntax
from rdsys.config import BackendConfig
from rdsys.messages import decode_resource
from rdsys.posting import place_posts
from rdsys.records import EVERYONE
from rdsys.resources import Resource
from rdsys.store import Tables

_MAX_FILE_BYTES = 256 * 2**20


@dataclass
class GoState:
    pools: dict[str, str] = field(default_factory=dict)
    # Each file's resources. Go stores no expiry, so they count as posted when the file was written.
    posts: list[tuple[float, list[Resource]]] = field(default_factory=list)

    def merge_into(self, tables: Tables, config: BackendConfig, now: float) -> None:
        """What we have already wins, so doing this at every start changes nothing."""
        tables.remember_pools(self.pools)
        for written, resources in self.posts:
            posts = place_posts(tables, config, [(resource, EVERYONE) for resource in resources], written)
            stored = tables.records_of([post.subject for post in posts], 0)
            tables.put(
                post for post in posts if post.expires > now and (post.subject, post.key) not in stored
            )


def read_go_state(config: BackendConfig, warn: Callable[[str], object]) -> GoState:
    """Raises FileError for a damaged file, since going on without it would move bridges for good."""
    state = GoState()
    # Go may have put a bridge's transports in different pools. The one that most people use decides.
    for kind in sorted(config.resources, key=lambda kind: kind != "obfs4") if config.storage_dir else ():
        path = Path(config.storage_dir, f"{kind}.json")
        if not path.exists():
            continue
        relations, listed = _contents(path)
        resources, skipped = [], 0
        for identifier, pool in relations.items():
            try:
                if pool != "none":
                    state.pools.setdefault(_identifier(identifier), _pool_name(pool))
            except ValueError:
                skipped += 1
        for item in listed if config.resources[kind].stored else ():
            try:
                resources.append(decode_resource(json.dumps(item).encode()))
            except ValueError:
                skipped += 1
        state.posts.append((path.stat().st_mtime, [each for each in resources if each.type == kind]))
        if skipped:
            warn(f"{path}: skipped {skipped:,} unreadable entries")
    return state


def _contents(path: Path) -> tuple[dict[str, Any], list[Any]]:
    document = parse_json(read_text(path, _MAX_FILE_BYTES), path)
    if isinstance(document, list | None):
        return {}, document or []
    if isinstance(document, dict):
        parts = {key.lower(): value for key, value in document.items()}
        relations, listed = parts.get("relations") or {}, parts.get("resources") or []
        if isinstance(relations, dict) and isinstance(listed, list):
            return relations, listed
    raise FileError(path, "expected the Go backend's state: an object with Relations and Resources")


def _identifier(text: str) -> str:
    return syntax.parse_address(text) if "." in text or ":" in text else syntax.parse_fingerprint(text)


def _pool_name(pool: object) -> str:
    if not (isinstance(pool, str) and pool.isprintable() and 0 < len(pool) <= 64):
        raise ValueError("not a pool's name")
    return pool
