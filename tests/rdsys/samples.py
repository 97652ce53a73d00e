"""Made-up bridges, and the files in which an authority would describe them."""

import json
from base64 import b64encode
from dataclasses import dataclass

from tests.support.needs import DATA

SIGNATURE = "router-signature\n-----BEGIN SIGNATURE-----\nc2FtcGxl\n-----END SIGNATURE-----\n"
FILES = {
    "networkstatus_file": "networkstatus-bridges",
    "descriptors_file": "cached-descriptors",
    "extrainfo_file": "cached-extrainfo",
}
TYPES = ["obfs3", "obfs4", "vanilla", "webtunnel", "tblink"]
TOKENS = {name: f"{name}-secret" for name in ("https", "moat", "gettor")}
BASE_CONFIG = {"api_tokens": TOKENS, "distribution_proportions": {"https": 1, "moat": 1}}
LINK = {
    "type": "tblink",
    "platform": "linux64",
    "version": {"major": 14, "minor": 0, "patch": 1},
    "provider": "mirror",
    "file_name": "tor-browser.tar.xz",
    "link": "https://mirror.example/tor-browser.tar.xz",
    "sig_link": "https://mirror.example/tor-browser.tar.xz.asc",
}


def files_in(folder):
    return {key: str(folder / name) for key, name in FILES.items()}


REAL_FILES = files_in(DATA / "tor-0.4.9") | {"allow_private_addresses": True}


def fingerprint(number):
    return f"AB{number:038X}"


@dataclass(frozen=True)
class Sample:
    number: int
    request: str | None = "https"
    # Each as it stands after the keyword, where @ is the bridge's address.
    transports: tuple[str, ...] = ("obfs4 @:443 cert=c2VjcmV0,iat-mode=0",)
    flags: str = "Running Valid"
    host: str = ""
    port: int = 9001
    others: tuple[str, ...] = ()
    published: str = "2026-01-01 00:00:00"

    @property
    def fingerprint(self):
        return fingerprint(self.number)

    @property
    def address(self):
        return self.host or f"198.18.{self.number // 250}.{self.number % 250 + 1}"

    @property
    def line(self):
        return f"obfs4 {self.address}:443 {self.fingerprint} cert=c2VjcmV0 iat-mode=0"

    @property
    def status(self):
        identity = b64encode(bytes.fromhex(self.fingerprint)).decode().rstrip("=")
        first = f"r b{self.number} {identity} {identity} {self.published} {self.address} {self.port} 0\n"
        return first + "".join(f"a {other}\n" for other in self.others) + f"s {self.flags}\n"

    @property
    def descriptor(self):
        wish = "" if self.request is None else f"bridge-distribution-request {self.request}\n"
        return (
            f"router b{self.number} {self.address} {self.port} 0 0\npublished {self.published}\n"
            f"fingerprint {bytes.fromhex(self.fingerprint).hex(' ', 2).upper()}\n{wish}{SIGNATURE}"
        )

    @property
    def extrainfo(self):
        lines = "".join(f"transport {each.replace('@', self.address)}\n" for each in self.transports)
        return f"extra-info b{self.number} {self.fingerprint}\npublished {self.published}\n{lines}{SIGNATURE}"


def samples(count, **fields):
    return [Sample(number, **fields) for number in range(count)]


def write_authority(folder, bridges):
    """Returns the config keys that name the files."""
    parts = (
        ["published 2026-01-01 00:00:00\n", *(bridge.status for bridge in bridges)],
        [bridge.descriptor for bridge in bridges],
        [bridge.extrainfo for bridge in bridges],
    )
    for name, records in zip(FILES.values(), parts, strict=True):
        (folder / name).write_text("".join(records))
    return files_in(folder)


def write_config(path, **keys):
    path.write_text(json.dumps({"backend": BASE_CONFIG | keys}))
    return path


def posted(number, **fields):
    """A bridge as a distributor posts it."""
    bridge = {"type": "obfs4", "address": "203.0.113.7", "port": 443, "fingerprint": fingerprint(number)}
    return bridge | {"params": {"cert": "cG9zdGVk", "iat-mode": "0"}} | fields


def numbers(resources):
    return sorted(int(resource["fingerprint"][2:], 16) for resource in resources)
