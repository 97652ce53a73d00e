"""``waypost provide``: announces files and CIDs to a delegated router."""

import argparse
import os
import re
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

from daemonkit.errors import UserError
from daemonkit.textfile import FileError, read_token
from routing.ipfs import PeerKey, RoutingClient, multiaddr
from routing.ipfs.errors import Malformed
from waypost.commands._ipfs import cid_of, make_parser, run

_UNIT_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}


def _duration(text: str) -> int:
    found = re.fullmatch(r"([0-9]{1,9})([dhms]?)", text.strip().lower())
    seconds = int(found[1]) * _UNIT_SECONDS[found[2] or "s"] if found else -1
    if not 0 <= seconds <= 365 * _UNIT_SECONDS["d"]:
        raise argparse.ArgumentTypeError("expected a duration of up to a year, such as 90, 30m or 12h")
    return seconds


def _spelled(seconds: float) -> str:
    whole = round(seconds)
    unit = next(unit for unit in "hms" if whole % _UNIT_SECONDS[unit] == 0)
    return f"{whole // _UNIT_SECONDS[unit]}{unit}"


def _address(text: str) -> str:
    try:
        reach = multiaddr.reach_of(text)
    except Malformed as error:
        raise argparse.ArgumentTypeError(error.message) from None
    if reach is multiaddr.Reach.NOBODY:
        raise argparse.ArgumentTypeError(
            "nobody can dial an unspecified address; give one of the machine's own"
        )
    return text


def _make_key(path: Path) -> None:
    """Linking never replaces a file, so two first runs at once agree on one key."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as file, suppress(FileExistsError):
        print(PeerKey.generate().to_text(), file=file, flush=True)
        os.fsync(file.fileno())
        os.link(file.name, path)
        print(f"Made a new key in {path}", file=sys.stderr)


def _load_key(path: Path) -> PeerKey:
    try:
        if not path.exists():
            _make_key(path)
        return PeerKey.from_text(read_token(path))
    except OSError as error:
        raise UserError(f"cannot make the key {path}: {error.strerror}") from None
    except ValueError as error:
        raise FileError(path, str(error)) from None


def main(arguments: list[str]) -> int:
    parser = make_parser("provide", "Tell a delegated router that you have some content, and print its CIDs.")
    parser.add_argument("content", nargs="+", metavar="FILE_OR_CID", help="a file, a CID, or - for stdin")
    parser.add_argument(
        "--addr",
        action="append",
        default=[],
        type=_address,
        metavar="MULTIADDR",
        help="where peers can fetch it, such as /ip4/192.0.2.1/tcp/4001; repeat it for several",
    )
    parser.add_argument(
        "--key",
        type=Path,
        default=platformdirs.user_data_path("waypost") / "peer.key",
        metavar="FILE",
        help="your private key, which is made if the file does not exist (default: %(default)s)",
    )
    parser.add_argument("--ttl", type=_duration, default=0, help="such as 30m (default: the router's choice)")
    parser.add_argument("--draft", action="store_true", help="write the 2022 draft's form, and not boxo's")
    options = parser.parse_intermixed_args(arguments)
    cids = [cid_of(each) for each in options.content]
    key = _load_key(options.key)

    async def announce(client: RoutingClient) -> int:
        granted = await client.provide(key, cids, options.addr, ttl=options.ttl, draft=options.draft)
        print(*cids, sep="\n", flush=True)
        lifetime = f" for {_spelled(granted)}" if granted else ""
        advice = "" if options.addr else ", with no address (add one with --addr)"
        print(f"Announced as {key.peer_id}{lifetime}{advice}", file=sys.stderr)
        return 0

    return run(options, announce)
