"""``waypost find``: asks a delegated router who has some content, or where a peer is."""

import json
import sys
from typing import Any

from routing.ipfs import RoutingClient
from waypost.commands._ipfs import cid_of, make_parser, run


def _shown(value: object) -> str:
    """Anyone can write a record, so none may send control codes to the terminal."""
    return value if isinstance(value, str) and value.isprintable() else json.dumps(value)


def _listed(value: object) -> list[str]:
    return [_shown(each) for each in value] if isinstance(value, list) else []


def _described(record: dict[str, Any]) -> str:
    protocols = _listed(record.get("Protocols")) or [_shown(record.get("Protocol") or "")]
    heading = f"{_shown(record.get('ID') or '(no peer id)')}  {', '.join(protocols)}"
    return "\n    ".join([heading.rstrip(), *_listed(record.get("Addrs"))])


def main(arguments: list[str]) -> int:
    parser = make_parser("find", "Ask a delegated router who has some content. Exits with 1 if nobody does.")
    parser.add_argument("content", metavar="FILE_OR_CID", help="a file, a CID, or - for stdin")
    parser.add_argument("--peer", action="store_true", help="the argument is a peer id: find its addresses")
    parser.add_argument(
        "--filter-protocols", action="append", default=[], metavar="NAMES", help="such as bitswap"
    )
    parser.add_argument(
        "--filter-addrs", action="append", default=[], metavar="NAMES", help="such as tcp,!p2p-circuit"
    )
    parser.add_argument("--json", action="store_true", help="print each whole record as a line of JSON")
    options = parser.parse_args(arguments)
    wanted = options.content if options.peer else cid_of(options.content)
    filters = {"protocols": options.filter_protocols, "addresses": options.filter_addrs}
    shown = 0

    def show(record: dict[str, Any]) -> None:
        nonlocal shown
        shown += 1
        print(json.dumps(record) if options.json else _described(record), flush=True)

    async def look_up(client: RoutingClient) -> int:
        if options.peer:
            for record in await client.find_peer(wanted, **filters):
                show(record)
        else:
            await client.stream_providers(wanted, show, **filters)
        if not shown:
            print(f"The router has no matching record for {wanted}", file=sys.stderr)
        return 0 if shown else 1

    return run(options, look_up)
