"""torsf: whether Tor works through Snowflake."""

from collections.abc import Mapping
from typing import Any

from ooniprobe_ctl.nettests.arguments import text
from ooniprobe_ctl.nettests.bootstrapping import bootstrap, timeout_argument, verdict
from ooniprobe_ctl.nettests.bridge_reachability import BridgeLine
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict

# The address is a placeholder that is never dialled. Debian's client knows "front" but not "fronts".
_BRIDGE = (
    "snowflake 192.0.2.3:80 2B280B23E1107BB62ABFC40DDCC8824814F80A72 "
    "fingerprint=2B280B23E1107BB62ABFC40DDCC8824814F80A72 "
    "ice=stun:stun.epygi.com:3478,stun:stun.uls.co.za:3478,stun:stun.voipgate.com:3478 "
    "utls-imitate=hellorandomizedalpn"
)
_RENDEZVOUS = {
    "domain_fronting": "url=https://1098762253.rsc.cdn77.org/ front=www.datapacket.com",
    "amp": (
        "url=https://snowflake-broker.torproject.net/ "
        "ampcache=https://cdn.ampproject.org/ front=www.google.com"
    ),
}


def _method(value: Any) -> str:
    if text(value) not in _RENDEZVOUS:
        raise ValueError(f"expected {' or '.join(_RENDEZVOUS)}")
    return text(value)


def _snowflake_line(value: Any) -> str:
    bridge = BridgeLine.parse(text(value))
    if bridge.transport != "snowflake":
        raise ValueError("expected a bridge line that starts with snowflake")
    return str(bridge)


class TorSnowflake(Nettest):
    id = "torsf"
    name = "Tor Snowflake"
    description = "Starts a tor, and sees whether it can join the Tor network through Snowflake"
    version = "0.5.1"
    takes_input = False
    arguments = {
        "rendezvous_method": Argument(
            "How to reach the broker: domain_fronting (the default) or amp", _method, "domain_fronting"
        ),
        "bridge": Argument("A whole snowflake bridge line, in place of the built-in one", _snowflake_line),
        "timeout": timeout_argument(600),
    }

    async def measure(self, context: Context, target: None, arguments: Arguments) -> TestKeys:
        bridge = arguments["bridge"] or f"{_BRIDGE} {_RENDEZVOUS[arguments['rendezvous_method']]}"
        # Snowflake is slow, so the directory that an earlier run downloaded is kept.
        data_dir = context.tor.directory and context.tor.directory / "torsf"
        if data_dir:
            data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        known = {
            "transport_name": "snowflake",
            "persistent_datadir": data_dir is not None,
            "rendezvous_method": "amp" if " ampcache=" in bridge else "domain_fronting",
        }
        outcome = await bootstrap(context, arguments["timeout"], known, bridge=bridge, data_dir=data_dir)
        return outcome.timed_keys()

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        caveat = "Snowflake may be blocked, or no volunteer's proxy may have been free."
        return verdict(measurement["test_keys"], "through Snowflake", caveat)


nettest = TorSnowflake()
