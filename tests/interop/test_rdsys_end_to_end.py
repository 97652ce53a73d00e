"""Real bridges, through the backend and moat to a real tor client, and back through two real probes."""

import http.client
import json
import shutil
import socket
import subprocess
from contextlib import closing, contextmanager

import pytest

from tests.rdsys.distributors.deployment import wait_until_connected
from tests.support.daemons import wait_for
from tests.support.needs import program

pytestmark = pytest.mark.xdist_group("tor")

CENSORED_GROUP = 64_123
POOL = {"request_origin": "moat", "resource_types": ["obfs4"]}
AUTHORIZED = {"authorization": "Bearer moat-token"}


class System:
    """moat's pool is b2, which asks for it, and b6, which leaves the choice to us."""

    def __init__(self, network, daemons, folder):
        self.network, self.daemons, self.folder = network, daemons, folder
        authority = shutil.copytree(
            network.authority_files(), folder / "authority", ignore=_all_but_documents
        )
        advice = {"settings": [{"bridges": {"type": "obfs4", "source": "bridgedb"}}]}
        (folder / "map.json").write_text(json.dumps({"ru": advice, "ir": advice}))
        self.config = {
            "backend": {
                "networkstatus_file": str(authority / "networkstatus-bridges"),
                "descriptors_file": str(authority / "cached-descriptors"),
                "extrainfo_file": str(authority / "cached-extrainfo"),
                "allow_private_addresses": True,
                "resources": {"obfs4": {}},
                "distribution_proportions": {"moat": 1},
                "api_tokens": {"moat": "moat-token"},
                "probe_tokens": {"first": "first-token", "second": "second-token"},
                "probe_pools": ["moat"],
                "tor_tester": {"torrc_file": str(network.torrc_file)},
            },
            "distributors": {"moat": {"circumvention_map": str(folder / "map.json")}},
        }
        self.backend = daemons.start("rdsys", "--config", self.configure())
        address = {"api_address": f"127.0.0.1:{self.backend.port}"}
        self.moat = daemons.start("rdsys-moat", "--config", self.configure(web_api=address))
        wait_until_connected(self.moat)
        wait_for(lambda: all("obfs4: functional" in self.status(name) for name in ("b2", "b6")), 120)

    def configure(self, **keys):
        self.config["backend"] |= keys
        (self.folder / "config.json").write_text(json.dumps(self.config))
        return self.folder / "config.json"

    def status(self, name):
        return self.backend.request("GET", f"/status?id={self.network.fingerprint(name)}").body.decode()

    def lines(self, *names):
        return set(map(self.network.bridge_line, names))

    def given_to(self, country):
        reply = self.moat.request("POST", "/moat/circumvention/settings", {"country": country}).json()
        return set(reply["settings"][0]["bridges"].get("bridge_strings", []))

    def blocks(self):
        pool = self.backend.request("GET", "/resources", POOL, AUTHORIZED).json()
        return {each["fingerprint"]: each["blocked_in"] for each in pool if each["blocked_in"]}

    def run_probe(self, name, control, **popen_options):
        """Starts an oonid in Russia, and waits for its first report."""
        (self.folder / name).write_text(f"{name}-token\n")
        arguments = [
            *("--rdsys", self.backend.url, "--rdsys-token-file", self.folder / name),
            *("--rdsys-country", "RU", "--rdsys-control", control, "--bouncer", f"http://{control}"),
            *("--torrc", self.network.torrc_file, "--allow-private", "--rdsys-timeout", "20"),
        ]
        probe = self.daemons.start("oonid", *arguments, **popen_options)
        wait_for(lambda: "Reported 2 of 2 bridges" in probe.log, 120, f"the {name} probe's report")
        return probe

    def assert_no_line_was_logged(self):
        for daemon in self.daemons.started:
            assert not any(
                word in daemon.log for line in self.lines("b2", "b6") for word in line.split()[1:4]
            )


def _all_but_documents(folder, names):
    return [name for name in names if not name.startswith(("networkstatus", "cached-desc", "cached-extra"))]


@pytest.fixture
def system(tor_network, daemons, tmp_path):
    system = System(tor_network, daemons, tmp_path)
    yield system
    system.assert_no_line_was_logged()


def test_a_line_from_moat_bootstraps_a_real_tor(system, tor_network, tmp_path):
    lines = system.given_to("ru")
    assert lines == system.lines("b2", "b6")
    torrc, log = tmp_path / "torrc", tmp_path / "tor.log"
    torrc.write_text(
        f"DataDirectory {tmp_path / 'tor'}\nSocksPort 127.0.0.1:auto\nLog notice file {log}\nUseBridges 1\n"
        f"ClientTransportPlugin obfs4 exec {program('obfs4proxy')}\nBridge {min(lines)}\n"
    )
    log.touch()
    with subprocess.Popen(
        [program("tor"), "--quiet", "-f", torrc, "--defaults-torrc", tor_network.torrc_file]
    ) as tor:
        try:
            wait_for(lambda: "Bootstrapped 100%" in log.read_text(), 120, "the client to bootstrap")
        finally:
            tor.terminate()


def diffs(response):
    pending = b""
    while data := response.read1():
        *documents, pending = (pending + data).split(b"\r")
        yield from map(json.loads, documents)


def test_a_killed_bridge_fails_its_test_and_is_gone_until_it_returns(system, tor_network):
    system.configure(retest_seconds=2, retest_failed_seconds=2)
    system.backend.reload()
    victim = tor_network.fingerprint("b2")
    with closing(http.client.HTTPConnection("127.0.0.1", system.backend.port, timeout=120)) as connection:
        connection.request("GET", "/resource-stream", json.dumps(POOL), AUTHORIZED)
        stream = diffs(connection.getresponse())
        assert victim in [each["fingerprint"] for each in next(stream)["new"]["obfs4"]]
        tor_network.kill("b2")
        try:
            gone = next(diff["gone"] for diff in stream if diff["gone"])
            assert [each["fingerprint"] for each in gone["obfs4"]] == [victim]
            assert "obfs4: dysfunctional" in system.status("b2")
            wait_for(lambda: system.given_to("ru") == system.lines("b6"))
        finally:
            tor_network.revive("b2")
    wait_for(lambda: system.given_to("ru") == system.lines("b2", "b6"), 120)


@contextmanager
def firewall(port):
    """The kernel resets connections to ``port`` from one group's processes, as a national firewall would."""
    nft = program("nft", "nftables")
    rule = f"meta skgid {CENSORED_GROUP} tcp dport {port} reject with tcp reset"
    table = f"table inet censor {{\n chain output {{\n type filter hook output priority 0; {rule}\n }}\n}}\n"
    subprocess.run([nft, "-f", "-"], input=table, text=True, check=True)
    try:
        yield
    finally:
        subprocess.run([nft, "delete", "table", "inet", "censor"], check=True)


def test_a_bridge_that_two_probes_cannot_reach_is_withheld_from_their_country_only(system, tor_network):
    both = system.lines("b2", "b6")
    with socket.create_server(("127.0.0.1", 0)) as ordinary_host, firewall(6022):
        control = f"127.0.0.1:{ordinary_host.getsockname()[1]}"
        first = system.run_probe("first", control, group=CENSORED_GROUP)
        assert "of which 1 could be reached" in first.log
        assert (system.blocks(), system.given_to("ru")) == ({}, both)

        second = system.run_probe("second", control, group=CENSORED_GROUP)
        assert wait_for(system.blocks) == {tor_network.fingerprint("b2"): {"ru": True}}
        wait_for(lambda: system.given_to("ru") == system.lines("b6"))
        assert system.given_to("ir") == both
        assert "obfs4: functional" in system.status("b2")

    certs = [line.split()[3].encode() for line in both]
    for probe in (first, second):
        probe.stop()
        stored = [path.read_bytes() for path in probe.state_dir.rglob("*") if path.is_file()]
        assert not any(cert in content for cert in certs for content in stored)

    with socket.create_server(("127.0.0.1", 0)) as ordinary_host:
        system.run_probe("first", f"127.0.0.1:{ordinary_host.getsockname()[1]}", group=CENSORED_GROUP)
    wait_for(lambda: system.given_to("ru") == both, what="the lifted block to be noticed")
