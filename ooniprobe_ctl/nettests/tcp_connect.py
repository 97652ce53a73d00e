"""tcp_connect: whether a port can be reached."""

from collections.abc import Mapping
from typing import Any

from daemonkit.addresses import join_host_port, split_host_port
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.failures import Failed, in_words
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import Url, with_scheme


class TcpConnect(Nettest):
    id = "tcp_connect"
    name = "TCP Connect"
    description = "Tries to open a connection to each host and port"
    version = "0.2.0"

    def parse_input(self, line: str) -> str:
        """``HOST:PORT``, from that, a URL, a bare host or a bridge line."""
        words = line.split()
        if len(words) > 1 and "://" not in words[0]:
            line = next((word for word in words[:3] if ":" in word), line)
        url = Url.parse_direct(with_scheme(line))
        return join_host_port(url.host, url.port)

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        with Recorder(context) as recorder:
            try:
                await recorder.reach(*split_host_port(target), to_read=False)
            except Failed as failed:
                return {"connection": failed.failure}
        return {"connection": "success"}

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        outcome = measurement["test_keys"]["connection"]
        if outcome == "success":
            return Verdict("ok", "The connection was accepted.")
        caveat = "This test has no control, so it cannot tell a blocked port from one that is down."
        return Verdict("anomaly", f"No connection: {in_words(outcome)}.", [caveat])


nettest = TcpConnect()
