"""vanilla_tor: whether Tor works with no bridge."""

from collections.abc import Mapping
from typing import Any

from ooniprobe_ctl.nettests.bootstrapping import bootstrap, timeout_argument, verdict
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Arguments, Nettest, TestKeys, Verdict


class VanillaTor(Nettest):
    id = "vanilla_tor"
    name = "Vanilla Tor"
    description = "Starts a fresh tor, and sees whether it can join the Tor network with no bridge"
    version = "0.3.0"
    takes_input = False
    arguments = {"timeout": timeout_argument(200)}

    async def measure(self, context: Context, target: None, arguments: Arguments) -> TestKeys:
        return (await bootstrap(context, arguments["timeout"], {"transport_name": "vanilla"})).timed_keys()

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        caveat = "Tor is probably blocked, unless this machine is offline or its clock is wrong."
        return verdict(measurement["test_keys"], "with no bridge", caveat)


nettest = VanillaTor()
