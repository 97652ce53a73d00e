"""bridge_reachability: whether Tor works through a given bridge."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from daemonkit.addresses import join_host_port, parse_ip, split_host_port
from daemonkit.torrc import MAX_BRIDGE_LINE
from ooniprobe_ctl.nettests.bootstrapping import bootstrap, timeout_argument, verdict
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.urls import Url

# The transports that obfs4proxy speaks, which keeps no log unless asked.
_OBFS = ("meek_lite", "obfs2", "obfs3", "obfs4", "scramblesuit")


class BridgeLine(NamedTuple):
    transport: str
    address: str
    rest: list[str]

    @classmethod
    def parse(cls, line: str) -> "BridgeLine":
        """Raises ValueError, which never quotes the line."""
        words = line.split()
        if len(line) > MAX_BRIDGE_LINE or not re.fullmatch(r"[!-~]+", "".join(words)) or "\n" in line.strip():
            raise ValueError(f"a bridge line is one line of ASCII, of up to {MAX_BRIDGE_LINE:,} characters")
        if words[1:] and words[0].lower() == "bridge":
            del words[0]
        named = words[1:] and re.fullmatch(r"[A-Za-z_]\w{0,31}", words[0])
        transport = words.pop(0).lower() if named else "vanilla"
        try:
            if "://" in words[0]:
                url = Url.parse(words[0])
                host, port = url.host, url.port
            else:
                host, port = split_host_port(words[0])
        except ValueError:
            host, port = "", 0
        if not (port and parse_ip(host)):
            raise ValueError("expected a bridge line: an optional transport, then IP:PORT")
        return cls(transport, join_host_port(host, port), words[1:])

    def __str__(self) -> str:
        return " ".join([self.transport, self.address, *self.rest]).removeprefix("vanilla ")


class BridgeReachability(Nettest):
    id = "bridge_reachability"
    name = "Bridge Reachability"
    description = "Starts a tor with each bridge line, and sees whether it can join the Tor network"
    version = "0.1.2"
    arguments = {"timeout": timeout_argument(120)}

    def parse_input(self, line: str) -> str:
        return str(BridgeLine.parse(line))

    def concurrency(self, context: Context) -> int:
        # Each is a tor that downloads the whole directory.
        return 2

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        bridge = BridgeLine.parse(target)
        outcome = await bootstrap(
            context,
            arguments["timeout"],
            {"transport_name": bridge.transport, "bridge_address": bridge.address},
            bridge=str(bridge),
            transport_arguments=["-enableLogging", "-logLevel=INFO"] if bridge.transport in _OBFS else [],
        )
        return outcome.keys | {"tor_log": "\n".join(outcome.log), "obfsproxy_log": outcome.transport_log}

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        caveat = "The bridge may be blocked, or it may be down."
        return verdict(keys, f"through this {keys['transport_name']} bridge", caveat)


nettest = BridgeReachability()
