"""Write a made-up bridge authority directory of any size, the same for the same arguments.

    python -m benchmarks.make_bridges DIR COUNT [--churn FRACTION]

Four bridges in five offer obfs4 and the rest are vanilla. With --churn, that fraction of the
bridges moves to another port, so two runs give a known diff. Keys and signatures are random bytes.
The addresses are made up and look public: never connect to them.
"""

import argparse
import base64
import random
from contextlib import ExitStack
from pathlib import Path

FILES = {
    "networkstatus_file": "networkstatus-bridges",
    "descriptors_file": "bridge-descriptors",
    "extrainfo_file": "cached-extrainfo",
}
_PUBLISHED = "2026-01-01 00:00:00"


def make_bridges(directory: Path, count: int, churn: float = 0) -> dict[str, str]:
    """Returns the keys of the backend's config that name the files."""
    directory.mkdir(parents=True, exist_ok=True)
    rng = random.Random(1)
    with ExitStack() as stack:
        files = [stack.enter_context((directory / name).open("w")) for name in FILES.values()]
        files[0].write(
            f"published {_PUBLISHED}\nflag-thresholds stable-uptime=1 stable-mtbf=1 fast-speed=1\n"
            f"fingerprint {'A' * 40}\n"
        )
        for number in range(count):
            for file, record in zip(files, _records(rng, number, number < count * churn), strict=True):
                file.write(record)
    return {key: str(directory / name) for key, name in FILES.items()}


def _records(rng: random.Random, number: int, moved: bool) -> tuple[str, str, str]:
    identity = rng.randbytes(20)
    fingerprint = identity.hex().upper()
    address = f"{11 + number % 80}.{number // 80 % 256}.{number // 20480}.{1 + rng.randrange(250)}"
    port = 2000 + rng.randrange(60000) + moved
    status = (
        f"r bridge{number} {_unpadded(identity)} {_unpadded(rng.randbytes(20))} {_PUBLISHED} "
        f"{address} {port} 0\ns Fast Running Stable V2Dir Valid\nw Bandwidth=1200\np reject 1-65535\n"
    )
    descriptor = (
        f"@purpose bridge\nrouter bridge{number} {address} {port} 0 0\nplatform Tor 0.4.8.12 on Linux\n"
        f"published {_PUBLISHED}\nfingerprint {identity.hex(' ', 2).upper()}\n"
        "uptime 86400\nbandwidth 1073741824 1073741824 1200000\n"
        f"onion-key\n{_block(rng, 'RSA PUBLIC KEY', 140)}signing-key\n{_block(rng, 'RSA PUBLIC KEY', 140)}"
        f"bridge-distribution-request any\nreject *:*\nrouter-signature\n{_block(rng, 'SIGNATURE', 128)}"
    )
    transport = f"transport obfs4 {address}:{port + 7} cert={_unpadded(rng.randbytes(52))},iat-mode=0\n"
    extrainfo = (
        f"extra-info bridge{number} {fingerprint}\npublished {_PUBLISHED}\n{transport if number % 5 else ''}"
        f"write-history {_PUBLISHED} (86400 s) 3188736,2226176,2866176\n"
        f"read-history {_PUBLISHED} (86400 s) 3891200,2483200,2698240\n"
        f"bridge-stats-end {_PUBLISHED} (86400 s)\nbridge-ips ir=16,ru=8\n"
        f"router-signature\n{_block(rng, 'SIGNATURE', 128)}"
    )
    return status, descriptor, extrainfo


def _unpadded(data: bytes) -> str:
    return base64.b64encode(data).decode().rstrip("=")


def _block(rng: random.Random, kind: str, size: int) -> str:
    text = base64.b64encode(rng.randbytes(size)).decode()
    lines = "\n".join(text[start : start + 64] for start in range(0, len(text), 64))
    return f"-----BEGIN {kind}-----\n{lines}\n-----END {kind}-----\n"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("directory", type=Path)
    parser.add_argument("count", type=int)
    parser.add_argument("--churn", type=float, default=0)
    make_bridges(**vars(parser.parse_args()))
