"""Takes the observations. What they mean is left to `rules`."""

from collections.abc import Mapping, Sequence
from typing import Any

from daemonkit.addresses import join_host_port
from ooniprobe_ctl.nettests.arguments import helper_url, helpers_for, seconds
from ooniprobe_ctl.nettests.context import Context, Helper
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.browser import MAX_ADDRESSES, Browser
from ooniprobe_ctl.nettests.net.failures import PRIVATE, Failed, together, within
from ooniprobe_ctl.nettests.net.http import BROWSER_HEADERS
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import Url, is_private
from ooniprobe_ctl.nettests.web_connectivity.control import ask_control
from ooniprobe_ctl.nettests.web_connectivity.messages import ControlRequest
from ooniprobe_ctl.nettests.web_connectivity.recording import Recording
from ooniprobe_ctl.nettests.web_connectivity.rules import judge
from ooniprobe_ctl.nettests.web_connectivity.wording import describe

LAB_CONCURRENCY = 32
# More would fill a slow line, which looks like throttling, and crowd others off a public control.
PUBLIC_CONCURRENCY = 8


class WebConnectivity(Nettest):
    id = "web_connectivity"
    name = "Web Connectivity"
    description = "Fetches each page, compares it with a control's copy, and says how it is blocked"
    version = "0.4.3"
    helper = "web-connectivity"
    arguments = {
        "backend": Argument("The control's URL, in place of the bouncer's", helper_url),
        "timeout": Argument("The most seconds to spend on one URL (default: 60)", seconds),
    }

    def concurrency(self, context: Context) -> int:
        controls = context.helpers.get(self.helper, ())
        in_a_lab = context.allow_private or any(map(_is_nearby, controls))
        return LAB_CONCURRENCY if in_a_lab else PUBLIC_CONCURRENCY

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        url = Url.parse(target)
        keys: TestKeys = {
            "agent": "redirect",
            "socksproxy": None,
            "client_resolver": context.resolver_ip,
            "control": None,
            "control_failure": None,
            "dns_experiment_failure": None,
            "http_experiment_failure": None,
        }
        with Recorder(context, arguments["timeout"]) as recorder:
            try:
                addresses = await recorder.lookup(url.host)
            except Failed as failed:
                addresses, keys["dns_experiment_failure"] = [], failed.failure
            await context.turn()
            controls = helpers_for(self, context, arguments)
            fetched, controlled = await together(
                [_fetch(recorder, url, addresses), _ask(recorder, controls, url, addresses)]
            )
        await context.turn()
        keys |= fetched | controlled | recorder.lists()
        if keys["control"]:
            _complete_from_control(context, keys, target)
        return keys | judge({"input": target, "test_keys": keys})

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        return describe(Recording(measurement))


def _is_nearby(control: Helper) -> bool:
    try:
        host = Url.parse(control.address).host
    except ValueError:
        return False
    return host == "localhost" or is_private(host)


async def _fetch(recorder: Recorder, url: Url, addresses: list[str]) -> TestKeys:
    if addresses:
        try:
            await Browser(recorder).get(url, addresses)
        except Failed as failed:
            return {"http_experiment_failure": failed.failure}
    return {}


async def _ask(recorder: Recorder, controls: Sequence[Helper], url: Url, addresses: list[str]) -> TestKeys:
    if not controls:
        return {"control_failure": "missing-web-connectivity"}
    context = recorder.context
    request = ControlRequest(
        str(url),
        {name: [value] for name, value in BROWSER_HEADERS.items()},
        [join_host_port(address, url.port) for address in addresses[:MAX_ADDRESSES]],
    )
    asking = ask_control(context.helper_http, context.reactor, controls, request)
    try:
        control, reply = await within(context.reactor, recorder.time_left(), asking)
    except Failed as failed:
        return {"control_failure": failed.failure}
    return {"control": reply, "x_control_address": control.address}


def _complete_from_control(context: Context, keys: TestKeys, target: str) -> None:
    recording = Recording({"input": target, "test_keys": keys})
    # An older control sends no ASNs, and the verdict must need no database.
    keys["x_asns"] = {each: asn for each in recording.control_addresses if (asn := context.asn_of(each))}
    for entry in keys["tcp_connect"]:
        theirs = recording.control_connects.get(join_host_port(entry["ip"], entry["port"]))
        if theirs is not None:
            entry["status"]["blocked"] = theirs.succeeded and not entry["status"]["success"]
    if keys["http_experiment_failure"] == PRIVATE:
        # A control on the probe's own network may have fetched what the probe would not.
        keys["control"]["http_request"] |= {"title": "", "headers": {}}
