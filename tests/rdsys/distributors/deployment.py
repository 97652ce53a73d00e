"""A real backend on the demo's made-up bridges, and real distributors for it."""

import json

from tests.rdsys.distributors.support import lines_on
from tests.support.daemons import wait_for
from tests.support.geoip import write_tor_geoip
from waypost.demo.bridges import prepare

VISITOR = "10.77.1.2"


class Deployment:
    def __init__(self, daemons, folder):
        self.daemons, self.folder = daemons, folder
        prepare(folder)
        self.config = ["--config", folder / "config.json"]
        self.backend = daemons.start("rdsys", *self.config)
        self.overrides = {
            "backend": {"web_api": {"api_address": f"127.0.0.1:{self.backend.port}"}},
            "distributors": {
                "https": {},
                "moat": {"geoipdb": str(write_tor_geoip(folder / "geoip", {"10.77.0.0/16": "RU"}))},
            },
        }
        self.config += ["--config", folder / "overrides.json"]
        self.configure("https")

    def configure(self, distributor, **keys):
        self.overrides["distributors"][distributor] |= keys
        (self.folder / "overrides.json").write_text(json.dumps(self.overrides))

    def start(self, command, *arguments, **options):
        daemon = self.daemons.start(command, *self.config, "--trusted-hops", "1", *arguments, **options)
        wait_until_connected(daemon)
        return daemon


def stored(distributor, name):
    return distributor.state_dir / f"{'rdsys-https' if _is_the_page(distributor) else 'rdsys-moat'}.{name}"


def _is_the_page(distributor):
    return "rdsys-https" in distributor.command


def wait_until_connected(distributor, connected=True):
    wait_for(lambda: (distributor.request("GET", "/healthz").json()["backend"] == "connected") == connected)


def lines_from(distributor, address=VISITOR, headers=()):
    """The obfs4 lines that either distributor gives to ``address``."""
    headers = {"x-forwarded-for": address, **dict(headers)}
    if _is_the_page(distributor):
        return lines_on(distributor.request("GET", "/bridges?transport=obfs4", None, headers).body.decode())
    reply = distributor.request("POST", "/moat/circumvention/defaults", {"transports": ["obfs4"]}, headers)
    return reply.json()["settings"][0]["bridges"].get("bridge_strings", [])
