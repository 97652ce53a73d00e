"""sni_blocking: whether a name is blocked by its mere mention in a TLS handshake."""

from collections.abc import Mapping
from typing import Any

from daemonkit.addresses import join_host_port, parse_ip
from ooniprobe_ctl.nettests.arguments import endpoint, helper_endpoint, text
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.failures import (
    EOF,
    NXDOMAIN,
    REFUSED,
    RESET,
    TIMEOUT,
    Failed,
    in_words,
)
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import host_of

_SUCCESS = "success.got_server_hello"
_UNREACHABLE = "anomaly.test_helper_unreachable"
_RESULTS = {
    None: _SUCCESS,
    "ssl_invalid_hostname": _SUCCESS,
    RESET: "interference.reset",
    EOF: "interference.closed",
    "ssl_invalid_certificate": "interference.invalid_certificate",
    "ssl_unknown_authority": "interference.unknown_authority",
    REFUSED: _UNREACHABLE,
    NXDOMAIN: _UNREACHABLE,
    TIMEOUT: "anomaly.timeout",
}


def _server_name(value: Any) -> str:
    if parse_ip(host := host_of(text(value))):
        raise ValueError("an IP address is never named in a TLS handshake")
    return host


class SniBlocking(Nettest):
    id = "sni_blocking"
    name = "SNI Blocking"
    description = "Names each host in a TLS handshake with an unrelated server, to see if the name is blocked"
    version = "0.3.0"
    arguments = {
        "control_sni": Argument(
            "A name that is not blocked (default: example.org)", _server_name, "example.org"
        ),
        "backend": Argument("The TLS server's HOST:PORT (default: control_sni, port 443)", helper_endpoint),
    }

    def parse_input(self, line: str) -> str:
        return _server_name(line)

    def concurrency(self, context: Context) -> int:
        # Some censors cut off the server for a while after a forbidden name, which would spoil the others.
        return 1

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        server = endpoint(arguments["backend"] or arguments["control_sni"], 443)
        control = await _handshake(context, server, arguments["control_sni"])
        named = await _handshake(context, server, target)
        result = _RESULTS.get(named["failure"], "anomaly.unexpected_failure")
        if named["failure"] == TIMEOUT and control["failure"]:
            result = _UNREACHABLE
        return {"control": control, "target": named, "result": result}

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        evidence = [_in_words(keys["target"]), _in_words(keys["control"])]
        cause = in_words(keys["target"]["failure"])
        if keys["result"] == _SUCCESS:
            return Verdict("ok", "The handshake went through with this name in it.", evidence)
        if keys["result"] == _UNREACHABLE or _RESULTS.get(keys["control"]["failure"]) != _SUCCESS:
            return Verdict("unknown", "The test server could not be used, so nothing was learnt.", evidence)
        if keys["result"].startswith("interference."):
            return Verdict("blocked", f"Blocked by its name in the TLS handshake: {cause}.", evidence)
        return Verdict("anomaly", f"The handshake failed with this name alone: {cause}.", evidence)


async def _handshake(context: Context, server: tuple[str, int], name: str) -> TestKeys:
    failure = None
    with Recorder(context) as recorder:
        try:
            address, stream = await recorder.reach(*server)
            await recorder.handshake(stream, join_host_port(address, server[1]), name)
        except Failed as failed:
            failure = failed.failure
    return {"sni": name, "th_address": join_host_port(*server), "failure": failure, **recorder.lists()}


def _in_words(attempt: Mapping[str, Any]) -> str:
    answered = _RESULTS.get(attempt["failure"]) == _SUCCESS
    outcome = "the server answered" if answered else in_words(attempt["failure"])
    return f"Naming {attempt['sni']} to {attempt['th_address']}: {outcome}."


nettest = SniBlocking()
