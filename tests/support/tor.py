"""A small real Tor network on loopback, in the test process's own network namespace.

It has a directory authority, a bridge authority, three exits, six bridges and a client. The
``tor_network`` fixture of tests/interop starts it once. Mark its users ``xdist_group("tor")``.

======  ======  =========================================================
bridge  pool    transports
======  ======  =========================================================
b1      https   obfs4 127.0.0.1:6021
b2      moat    obfs4 127.0.0.1:6022
b3      none    obfs4 127.0.0.1:6023
b4      https   none, at 127.0.0.1:5024
b5      https   obfs4 [::1]:6025
b6      any     obfs4 127.0.0.1:6026 with iat-mode=1, obfs3 127.0.0.1:6036
======  ======  =========================================================
"""

import os
import re
import socket
import subprocess
import time

from twisted.internet.task import deferLater

from daemonkit.addresses import split_host_port
from daemonkit.dialing import make_http
from daemonkit.fetch import FetchError, fetch
from tests.support.daemons import wait_for
from tests.support.needs import program
from tests.support.network import require_isolation

BRIDGES = ("b1", "b2", "b3", "b4", "b5", "b6")
_RELAYS = ("da", "ba", "r1", "r2", "r3")
_RELAY = ["SocksPort 0", "Address 127.0.0.1", "AssumeReachable 1", "ShutdownWaitLength 0", "NumCPUs 1"]
_AUTHORITY = [
    *_RELAY,
    "ExitRelay 0",
    "AuthoritativeDirectory 1",
    "ContactInfo none",
    "TestingAuthDirTimeToLearnReachability 0",
    "AuthDirTestReachability 0",
]
_VOTING = [
    "V3AuthoritativeDirectory 1",
    "V3AuthVotingInterval 20",
    "V3AuthVoteDelay 4",
    "V3AuthDistDelay 4",
    "TestingV3AuthInitialVotingInterval 10",
    "TestingV3AuthInitialVoteDelay 2",
    "TestingV3AuthInitialDistDelay 2",
    "TestingDirAuthVoteGuard *",
    "TestingDirAuthVoteHSDir *",
]
_EXIT = [*_RELAY, "ExitRelay 1", "ExitPolicy accept 127.0.0.0/8:*, accept *:*", "ServerDNSDetectHijacking 0"]


def _bridge(port, transport_address, *lines, transports="obfs4"):
    settings = [*_RELAY, "BridgeRelay 1", f"ORPort {port}", *lines]
    if transport_address:
        settings += [
            "ExtORPort auto",
            f"ServerTransportPlugin {transports} exec {program('obfs4proxy')}",
            f"ServerTransportListenAddr obfs4 {transport_address}",
        ]
    return settings


def _nodes():
    return {
        "da": [*_AUTHORITY, *_VOTING, "ORPort 5000", "DirPort 5100"],
        "ba": [*_AUTHORITY, "BridgeAuthoritativeDir 1", "ORPort 5001", "DirPort 5101"],
        **{f"r{number}": [*_EXIT, f"ORPort 501{number}"] for number in (1, 2, 3)},
        "b1": _bridge(5021, "127.0.0.1:6021", "BridgeDistribution https"),
        "b2": _bridge(5022, "127.0.0.1:6022", "BridgeDistribution moat"),
        "b3": _bridge(5023, "127.0.0.1:6023", "BridgeDistribution none"),
        "b4": _bridge(5024, None, "BridgeDistribution https"),
        "b5": _bridge(5025, "[::1]:6025", "BridgeDistribution https", "ORPort [::1]:5025"),
        "b6": _bridge(
            5026,
            "127.0.0.1:6026",
            "ServerTransportListenAddr obfs3 127.0.0.1:6036",
            "ServerTransportOptions obfs4 iat-mode=1",
            transports="obfs3,obfs4",
        ),
        "client": [
            f"SocksPort {TorNetwork.socks}",
            f"ControlPort {TorNetwork.control}",
            "CookieAuthentication 1",
        ],
    }


def onion_url(daemon, times=1):
    """The address of a daemon run with --onion, once its log has announced it this many times."""

    def announced():
        return re.findall(r"is published at (\S+)\n", daemon.log)[times - 1 :]

    return wait_for(announced, 150, "the onion service to be published")[0]


class TorNetwork:
    """Its exits reach any address in the namespace, but resolve no names."""

    # Not tor's usual ports, so that a test of "no tor is running" holds beside this network.
    socks = "127.0.0.1:19050"
    control = "127.0.0.1:19051"

    def __init__(self, directory):
        require_isolation()
        self.directory = directory
        # What any other tor needs to join, as a file for --torrc and as a list.
        self.torrc_file = directory / "network.torrc"
        self.torrc = []
        self._tor = program("tor")
        self._nodes = _nodes()
        self._processes = {}

    def __enter__(self):
        try:
            self._make_authorities()
            for name in _RELAYS:
                self._launch(name)
            # A bridge that starts with too few relays to build a circuit never uploads its descriptor.
            wait_for(lambda: self._relays_in_consensus() == len(_RELAYS), 200, "a full consensus")
            for name in ("client", *BRIDGES):
                self._launch(name)
            for name in ("client", *BRIDGES):
                self._await_bootstrap(name)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for name in list(self._processes):
            self.kill(name)

    def fingerprint(self, name):
        return (self.directory / name / "fingerprint").read_text().split()[1]

    def bridge_line(self, name):
        settings = "\n".join(self._nodes[name])
        if address := re.search(r"ServerTransportListenAddr obfs4 (\S+)", settings):
            written = (self.directory / name / "pt_state" / "obfs4_bridgeline.txt").read_text()
            return f"obfs4 {address[1]} {self.fingerprint(name)} {re.search('cert=.*', written)[0]}"
        return f"127.0.0.1:{re.search(r'ORPort ([0-9]+)', settings)[1]} {self.fingerprint(name)}"

    def authority_files(self):
        """The bridge authority's folder, once its files list every bridge with its transports.

        It has networkstatus-bridges, and cached-descriptors and cached-extrainfo or their journals.
        """
        folder = self.directory / "ba"

        def holds(pattern, words):
            text = "".join(path.read_text(errors="replace") for path in folder.glob(pattern))
            return all(word in text for word in words)

        addresses = [self.bridge_line(name).split()[1] for name in BRIDGES if name != "b4"]
        wait_for(lambda: holds("cached-extrainfo*", addresses), 120, "the bridges' transports")
        wait_for(lambda: holds("cached-descriptors*", ["router b4 "]), 120, "the plain bridge")
        entries = [f"r {name} " for name in BRIDGES]
        if not holds("networkstatus-bridges", entries):
            # It writes its status when it starts, and then only every half hour.
            self.kill("ba")
            self._launch("ba")
            wait_for(lambda: holds("networkstatus-bridges", entries), 60, "the bridge status")
        return folder

    def forget_descriptors(self):
        """Make the client look up onion services afresh, as it must after one has moved or was absent."""
        cookie = (self.directory / "client" / "control_auth_cookie").read_bytes().hex()
        with socket.create_connection(split_host_port(self.control), 30) as control:
            control.sendall(f"AUTHENTICATE {cookie}\r\nSIGNAL NEWNYM\r\nQUIT\r\n".encode())
            assert control.makefile().read().count("250 ") == 3

    async def visit(self, url):
        """GET an onion URL. A fresh descriptor takes a moment to reach the directory that the client asks."""
        from twisted.internet import reactor

        http, deadline = make_http(reactor, tor_socks=self.socks), time.monotonic() + 120
        while True:
            self.forget_descriptors()
            try:
                return await fetch(http, reactor, "GET", url, timeout=6)
            except FetchError:
                if time.monotonic() > deadline:
                    raise
            await deferLater(reactor, 0.5)

    def kill(self, name):
        """Stop a node, such as "b1" or "client". A test that does so must `revive` it."""
        process = self._processes.pop(name)
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()

    def revive(self, name):
        if name not in self._processes:
            self._launch(name)
            self._await_bootstrap(name)

    def _make_authorities(self):
        self.torrc_file.write_text("")
        for name in ("da", "ba"):
            self._run_tor(name, ["DisableNetwork 1", "ORPort 1"], "--list-fingerprint").wait()
        keys = self.directory / "da" / "keys"
        subprocess.run(
            [program("tor-gencert", "tor"), "--create-identity-key", "--passphrase-fd", "0"],
            input=b"x\n",
            cwd=keys,
            capture_output=True,
            check=True,
        )
        identity = re.search(r"fingerprint (\w+)", (keys / "authority_certificate").read_text())[1]
        self.torrc += [
            "TestingTorNetwork 1",
            f"DirAuthority da orport=5000 no-v2 v3ident={identity} 127.0.0.1:5100 {self.fingerprint('da')}",
            f"DirAuthority ba orport=5001 no-v2 bridge 127.0.0.1:5101 {self.fingerprint('ba')}",
            "PathsNeededToBuildCircuits 0.95",
            "VanguardsLiteEnabled 0",
            # Parsing the country files is most of what it costs to start a tor.
            "GeoIPFile /dev/null",
            "GeoIPv6File /dev/null",
        ]
        self.torrc_file.write_text("\n".join([*self.torrc, ""]))

    def _relays_in_consensus(self):
        consensus = self.directory / "da" / "cached-microdesc-consensus"
        return consensus.read_text().count("\nr ") if consensus.exists() else 0

    def _launch(self, name):
        self._processes[name] = self._run_tor(name, self._nodes[name])

    def _run_tor(self, name, settings, *arguments):
        config = self.directory / f"{name}.torrc"
        own = [f"DataDirectory {self.directory / name}", f"Nickname {name}"]
        config.write_text("\n".join([*own, f"__OwningControllerProcess {os.getpid()}", *settings, ""]))
        with (self.directory / f"{name}.log").open("wb") as log:
            command = [self._tor, "-f", config, "--defaults-torrc", self.torrc_file, *arguments]
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def _await_bootstrap(self, name):
        log = self.directory / f"{name}.log"

        def bootstrapped():
            text = log.read_text(errors="replace")
            assert self._processes[name].poll() is None, text
            return "Bootstrapped 100%" in text

        wait_for(bootstrapped, 200, f"{name} to bootstrap (see {log})")
