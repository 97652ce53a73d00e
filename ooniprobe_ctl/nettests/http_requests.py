"""http_requests: the same page, fetched directly and through Tor."""

from collections.abc import Mapping
from typing import Any

from daemonkit.dialing import local_endpoint
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Arguments, Nettest, TestKeys, Unavailable, Verdict
from ooniprobe_ctl.nettests.net import archival
from ooniprobe_ctl.nettests.net.browser import Browser, TorBrowser
from ooniprobe_ctl.nettests.net.failures import PRIVATE, TIMEOUT, Failed, in_words, together
from ooniprobe_ctl.nettests.net.http import Response
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import Url
from ooniprobe_ctl.nettests.web_connectivity.comparison import proportion

FACTOR = 0.8


class HttpRequests(Nettest):
    id = "http_requests"
    name = "HTTP Requests"
    description = "Fetches each page directly and through Tor, and compares the two copies"
    version = "0.3.0"

    def concurrency(self, context: Context) -> int:
        return 8

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        url = Url.parse(target)
        with Recorder(context) as direct, Recorder(context) as by_tor:
            ours, theirs = await together([_get(Browser(direct), url), _get(TorBrowser(by_tor), url)])
            tor_is_missing = isinstance(theirs, str) and not await _tor_answers(by_tor)
        if ours == PRIVATE:
            # An exit on the probe's own network may have fetched what the probe would not.
            for request in by_tor.requests:
                request["response"] |= archival.message([], truncated=True)
        keys: TestKeys = {
            "agent": "redirect",
            "socksproxy": None,
            "requests": direct.requests + by_tor.requests,
            "experiment_failure": ours if isinstance(ours, str) else None,
            "control_failure": theirs if isinstance(theirs, str) else None,
            "factor": FACTOR,
            **dict.fromkeys(("body_proportion", "body_length_match", "headers_diff", "headers_match")),
        }
        if tor_is_missing:
            raise Unavailable("tor", f"Not compared: no tor is listening at {context.tor.socks}.", keys)
        if isinstance(ours, Response) and isinstance(theirs, Response):
            share = proportion(ours.length, theirs.length)
            differing = sorted(_names(ours) ^ _names(theirs))
            keys |= {"body_proportion": share, "body_length_match": share > FACTOR}
            keys |= {"headers_diff": differing, "headers_match": not differing}
        return keys

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        ours, theirs = keys["experiment_failure"], keys["control_failure"]
        evidence = [_in_words("Directly", keys, ours, False), _in_words("Through Tor", keys, theirs, True)]
        if ours and theirs:
            return Verdict("down", "The page did not load directly or through Tor.", evidence)
        if ours:
            return Verdict("anomaly", f"The page loaded only through Tor: {in_words(ours)}.", evidence)
        if theirs:
            return Verdict("unknown", "The page loaded directly, but not through Tor.", evidence)
        if keys["headers_diff"]:
            evidence.append(f"Only one copy has the headers {', '.join(keys['headers_diff'][:20])}.")
        if keys["body_length_match"]:
            return Verdict("ok", "The two copies are of about the same size.", evidence)
        evidence.append("Some sites send Tor users a page of their own, so this is not proof of blocking.")
        return Verdict("anomaly", "The two copies differ in size.", evidence)


async def _get(browser: Browser, url: Url) -> Response | str:
    """The response, or the failure."""
    try:
        return await browser.get(url)
    except Failed as failed:
        return failed.failure


async def _tor_answers(recorder: Recorder) -> bool:
    context = recorder.context
    try:
        await recorder.open(local_endpoint(context.reactor, context.tor.socks), context.timeouts.connect)
    except Failed as failed:
        return failed.failure == TIMEOUT
    return True


def _names(response: Response) -> set[str]:
    return {name.decode("latin-1").title() for name, _ in response.headers}


def _in_words(way: str, keys: TestKeys, failure: str | None, by_tor: bool) -> str:
    if failure:
        return f"{way}, it failed: {in_words(failure)}."
    response = next(each for each in keys["requests"] if each["request"]["tor"]["is_tor"] == by_tor)[
        "response"
    ]
    size = response.get("x_body_length") or len(archival.from_json(response["body"]))
    return f"{way}, it gave status {response['code']} and {size:,} bytes."


nettest = HttpRequests()
