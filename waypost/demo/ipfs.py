"""A delegated router that knows two made-up providers of one file."""

import shlex
import time
from pathlib import Path

from routing.ipfs import file_cid
from routing.ipfs.announcements import MAX_TTL_MS, Announcement
from routing.ipfs.identifiers import parse_cid, sha256_multihash
from routing.ipfs.multiaddr import Reach
from routing.ipfs.records import signed_record
from routing.ipfs.seeding import seed
from waypost.demo import Exhibit, choose_port

_PROVIDERS = {
    b"first": ["/ip4/192.0.2.10/tcp/4001", "/ip4/192.0.2.10/udp/4001/quic-v1"],
    b"second": ["/dns4/node.example.org/tcp/443/tls/ws"],
}


def prepare(directory: Path) -> list[Exhibit]:
    sample = directory / "hello.txt"
    sample.write_text("Hello from Waypost.\n")
    with sample.open("rb") as file:
        cid = file_cid(file)
    state_dir = directory / "delegated-routing"
    _announce_samples(state_dir, cid)
    listener = f"127.0.0.1:{choose_port(8190)}"
    url = f"http://{listener}"
    key, path = shlex.quote(str(directory / "peer.key")), shlex.quote(str(sample))
    return [
        Exhibit(
            "delegated-routing",
            ["-m", "waypost", "delegated-routing", "--state-dir", str(state_dir), "--listen", listener],
            url,
            [
                f"curl -sS {url}/routing/v1/providers/{cid}",
                f"waypost provide --router {url} --key {key} --addr /ip4/192.0.2.77/tcp/4001 {path}",
                f"waypost find --router {url} {cid}",
            ],
        )
    ]


def _announce_samples(state_dir: Path, cid: str) -> None:
    now = int(time.time() * 1000)
    expires = now + MAX_TTL_MS
    records = (
        signed_record(sha256_multihash(name), addresses, {}, Reach.PRIVATE)
        for name, addresses in _PROVIDERS.items()
    )
    seed(state_dir, [Announcement([parse_cid(cid)], each, now, 0, expires, expires) for each in records], now)
