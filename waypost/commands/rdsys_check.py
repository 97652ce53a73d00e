"""``waypost rdsys check``: what each pool would get from a config and its files, and what is withheld."""

import argparse
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from daemonkit.errors import UserError, quoted
from daemonkit.options import path
from rdsys.config import BackendConfig, read_backend_config
from rdsys.configfiles import ConfigFiles
from rdsys.dry_run import dry_run
from rdsys.entries import Entry, Withheld
from rdsys.inventory import Inventory, Stock
from rdsys.records import pool_label
from rdsys.resources import Bridge


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "waypost rdsys check",
        description="Show what each pool would get, and why any bridge is withheld. It changes nothing, "
        "tests nothing and prints no address.",
        epilog="The exit status is 1 if the config or the authority's files cannot be used.",
    )
    add = parser.add_argument
    add("--config", type=path, action="append", required=True, metavar="FILE", help="repeat it to merge")
    add("--state-dir", type=path, metavar="DIR", help="use the pools, posts and test results stored there")
    add("--verbose", action="store_true", help="also list each resource that is offered")
    return parser.parse_args(arguments)


def main(arguments: list[str]) -> int:
    options = _parse(arguments)
    config = read_backend_config(ConfigFiles(options.config, _warn))
    state_dir: Path | None = options.state_dir
    inventory, stock = dry_run(config, state_dir, time.time(), _warn)
    if not inventory.reading.usable:
        raise UserError("the authority's files cannot be used, so the backend would serve no bridges")
    for pool in _unread_pools(config):
        _warn(f"no token in api_tokens may read the pool {pool}")
    lines = [*_summary(inventory, stock), *_details(inventory, stock, verbose=options.verbose)]
    if state_dir is None:
        lines += ["", "Without --state-dir, a bridge that leaves the choice to us gets a pool by chance."]
    print("\n".join(lines))
    return 0


def _warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _unread_pools(config: BackendConfig) -> list[str]:
    read = {pool for name, token in config.api_tokens.items() if token for pool in config.origins_of(name)}
    return [pool for pool, weight in config.distribution_proportions.items() if weight and pool not in read]


def _summary(inventory: Inventory, stock: Stock) -> Iterator[str]:
    pools = {pool: Counter[str]() for pool in inventory.config.distribution_proportions}
    for (pool, kind), shelf in stock.shelves.items():
        if shelf.working:
            pools.setdefault(pool_label(pool), Counter())[kind] = len(shelf.working)
    offered = sum(kinds.total() for kinds in pools.values())
    bridges, withheld = len(inventory.reading.listings), sum(stock.counts.values()) - offered
    yield f"Bridges: {bridges:,}. Resources: {offered:,} offered, {withheld:,} withheld."
    yield ""
    width = max(map(len, pools), default=0)
    for pool, kinds in sorted(pools.items()):
        shown = ", ".join(f"{number:,} {kind}" for kind, number in sorted(kinds.items()))
        yield f"{pool:<{width}}  {shown or 'nothing'}"


def _details(inventory: Inventory, stock: Stock, *, verbose: bool) -> Iterator[str]:
    groups: defaultdict[str, list[str]] = defaultdict(list)
    for entries in inventory.entries.values():
        for entry in entries:
            if reason := stock.trust.reason(entry):
                groups[f"Withheld, as {reason}"].append(_describe(entry))
            elif verbose:
                groups[f"Offered to {pool_label(entry.pool)}"].append(_describe(entry))
    for heading, lines in sorted(groups.items()):
        yield f"\n{heading} ({len(lines):,}):"
        yield from (f"  {line}" for line in sorted(lines))


def _describe(entry: Entry) -> str:
    resource = entry.resource
    if not isinstance(resource, Bridge):
        return f"{resource.type} {quoted(resource.file_name)}"
    words = [resource.fingerprint, *([] if entry.withheld is Withheld.UNREADABLE else [resource.type])]
    if entry.withheld is Withheld.UNKNOWN_POOL:
        words.append(f"asked for {quoted(resource.distribution)}")
    if resource.blocked_in:
        words.append(f"blocked in {', '.join(resource.blocked_in)}")
    return " ".join(words)
