"""A delegated router that knows two made-up providers of one file."""

import shlex
import time
from pathlib import Path

from routing.ipfs import PeerKey, announcements, file_cid
from routing.ipfs.multiaddr import Reach
from routing.ipfs.seeding import seed
from waypost.demo import Exhibit

_URL = "http://127.0.0.1:8190"
_SAMPLE_ADDRESSES = (
    ["/ip4/192.0.2.10/tcp/4001", "/ip4/192.0.2.10/udp/4001/quic-v1"],
    ["/dns4/node.example.org/tcp/443/tls/ws"],
)


def prepare(directory: Path) -> list[Exhibit]:
    sample = directory / "hello.txt"
    sample.write_text("Hello from Waypost.\n")
    with sample.open("rb") as file:
        cid = file_cid(file)
    state_dir = directory / "delegated-routing"
    _announce_samples(state_dir, cid)
    key, path = shlex.quote(str(directory / "peer.key")), shlex.quote(str(sample))
    return [
        Exhibit(
            "delegated-routing",
            ["-m", "waypost", "delegated-routing", "--state-dir", str(state_dir)],
            _URL,
            [
                f"curl {_URL}/routing/v1/providers/{cid}",
                f"waypost provide --key {key} --addr /ip4/192.0.2.77/tcp/4001 {path}",
                f"waypost find {cid}",
            ],
        )
    ]


def _announce_samples(state_dir: Path, cid: str) -> None:
    now = int(time.time() * 1000)
    context = announcements.WriteContext(now, keys=(), has_token=False, least_reach=Reach.PRIVATE)
    signed = (
        announcements.sign(PeerKey.generate(), [cid], each, now, 0, draft=True) for each in _SAMPLE_ADDRESSES
    )
    checked = (announcements.check(record, context)[0] for record in signed)
    seed(state_dir, [each for each in checked if each is not None], now)
