"""The rdsys backend and both distributors, with made-up bridges that nothing ever connects to."""

import json
import secrets
import shlex
from base64 import b64encode
from pathlib import Path
from random import Random

from daemonkit.files import write_atomically
from waypost.demo import Exhibit, choose_port

_BRIDGES = 120
_PUBLISHED = "2026-01-01 00:00:00"
_SIGNATURE = ("router-signature", "-----BEGIN SIGNATURE-----", "c2FtcGxl", "-----END SIGNATURE-----")
_SETTINGS = {
    "settings": [
        {"bridges": {"type": "obfs4", "source": "bridgedb"}},
        {"bridges": {"type": "snowflake", "source": "builtin"}},
    ]
}
_BUILTIN = {"bridges": {"snowflake": [f"snowflake 192.0.2.3:80 {'0' * 40} url=https://broker.example/"]}}


def prepare(directory: Path) -> list[Exhibit]:
    fingerprints = _write_authority_files(directory)
    backend, https, moat = (f"127.0.0.1:{choose_port(usual)}" for usual in (7100, 7200, 7500))
    config = _write_config(directory, backend)

    def exhibit(command: str, address: str, *suggestions: str) -> Exhibit:
        options = ["--config", config, "--listen", address, "--state-dir", str(directory / command)]
        return Exhibit(command, ["-m", "waypost", command, *options], f"http://{address}", suggestions)

    return [
        exhibit(
            "rdsys",
            backend,
            f"curl -sS 'http://{backend}/status?id={fingerprints[1]}'",
            "waypost rdsys check "
            + shlex.join(["--config", config, "--state-dir", str(directory / "rdsys")]),
        ),
        exhibit("rdsys-https", https, f"curl -sS http://{https}/bridges | grep -o 'obfs4 [^<]*'"),
        exhibit(
            "rdsys-moat",
            moat,
            f"""curl -sS -d '{{"country": "ru"}}' http://{moat}/moat/circumvention/settings""",
        ),
    ]


def _write_config(directory: Path, backend_address: str) -> str:
    def written(name: str, content: object) -> str:
        write_atomically(directory / name, json.dumps(content, indent=2).encode())
        return str(directory / name)

    backend = {
        "networkstatus_file": str(directory / "networkstatus-bridges"),
        "descriptors_file": str(directory / "bridge-descriptors"),
        "extrainfo_file": str(directory / "cached-extrainfo"),
        "distribution_proportions": {"https": 1, "settings": 1},
        "api_tokens": {name: secrets.token_urlsafe() for name in ("https", "moat")},
        "web_api": {"api_address": backend_address},
    }
    moat = {
        "circumvention_map": written("circumvention.json", dict.fromkeys(("cn", "ir", "ru"), _SETTINGS)),
        "circumvention_defaults": written("circumvention_defaults.json", _SETTINGS),
        "builtin_bridges_url": written("builtin.json", _BUILTIN),
    }
    https = {"time_distribution": {"num_bridges_per_request": 2, "num_periods": 2}}
    return written("config.json", {"backend": backend, "distributors": {"https": https, "moat": moat}})


def _write_authority_files(directory: Path) -> list[str]:
    """Every address is in a range that is reserved for documentation. Returns the fingerprints."""
    random = Random(0)
    fingerprints = []
    status, descriptors, extrainfo = [f"published {_PUBLISHED}"], [], []
    for number in range(_BRIDGES):
        identity, name = random.randbytes(20), f"sample{number}"
        address, ipv6 = f"198.51.100.{number + 1}", f"[2001:db8::{number + 1:x}]"
        fingerprints.append(identity.hex().upper())
        status += [
            f"r {name} {_base64(identity)} {_base64(random.randbytes(20))} {_PUBLISHED} {address} 9001 0",
            f"a {ipv6}:9001",
            "s Fast Running Stable Valid",
        ]
        descriptors += [
            "@purpose bridge",
            f"router {name} {address} 9001 0 0",
            f"published {_PUBLISHED}",
            f"fingerprint {identity.hex(' ', 2).upper()}",
            *_SIGNATURE,
        ]
        host, cert = ipv6 if number % 5 == 4 else address, _base64(random.randbytes(52))
        transports = [f"transport obfs4 {host}:443 cert={cert},iat-mode=0"] if number % 5 else []
        extrainfo += [
            f"extra-info {name} {fingerprints[-1]}",
            f"published {_PUBLISHED}",
            *transports,
            *_SIGNATURE,
        ]
    files = {
        "networkstatus-bridges": status,
        "bridge-descriptors": descriptors,
        "cached-extrainfo": extrainfo,
    }
    for file_name, lines in files.items():
        (directory / file_name).write_text("\n".join([*lines, ""]))
    return fingerprints


def _base64(data: bytes) -> str:
    return b64encode(data).decode().rstrip("=")
