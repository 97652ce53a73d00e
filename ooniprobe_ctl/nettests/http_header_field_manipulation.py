"""http_header_field_manipulation: whether something on the path rewrites requests."""

import secrets
from collections.abc import Mapping
from string import ascii_letters
from typing import Any

import msgspec

from daemonkit.addresses import join_host_port
from daemonkit.errors import quoted
from ooniprobe_ctl.nettests.arguments import helper_at, text
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.archival import from_json
from ooniprobe_ctl.nettests.net.failures import Failed, in_words
from ooniprobe_ctl.nettests.net.http import BROWSER_HEADERS, Connection, Response
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import Url, with_scheme

METHOD = "GeT"

_FLAGS = (
    "total",
    "request_line_capitalization",
    "header_field_name",
    "header_field_number",
    "header_field_value",
    "header_name_capitalization",
)


class _Seen(msgspec.Struct):
    """The request as it reached the helper."""

    request_line: str
    headers_dict: dict[str, list[str]] | None = None
    request_headers: list[tuple[str, str]] | None = None

    def headers(self) -> dict[str, list[str]]:
        listed: dict[str, list[str]] = {}
        for name, value in self.request_headers or ():
            listed.setdefault(name, []).append(value)
        return self.headers_dict or listed


def _helper_url(address: str) -> Url:
    return Url.parse(with_scheme(address))


def _backend(value: Any) -> str:
    _helper_url(text(value))
    return text(value)


class HttpHeaderFieldManipulation(Nettest):
    id = "http_header_field_manipulation"
    aliases = ("http_headers",)
    name = "HTTP Header Field Manipulation"
    description = (
        "Sends oddly spelt headers to a server that reports them, to find a middlebox that tidies them"
    )
    type = "manipulation"
    version = "0.2.1"
    helper = "http-return-json-headers"
    takes_input = False
    arguments = {"backend": Argument("The helper's URL, in place of the bouncer's", _backend)}

    async def measure(self, context: Context, target: None, arguments: Arguments) -> TestKeys:
        url = helper_at(self, context, arguments, _helper_url)
        sent = _odd_headers()
        tampering: dict[str, Any] = dict.fromkeys(_FLAGS, False) | {"header_name_diff": []}
        failure = None
        with Recorder(context) as recorder:
            try:
                seen = _decode(await _send(recorder, url, sent))
            except Failed as failed:
                failure, tampering["total"] = failed.failure, True
            else:
                tampering |= _differences(_request_line(url), sent, seen)
        return {
            "agent": "agent",
            "socksproxy": None,
            "requests": recorder.requests,
            "failure": failure,
            "tampering": tampering,
        }

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        if keys["tampering"]["total"]:
            evidence = ["A middlebox may have refused the odd request, or the helper may be down."]
            return Verdict(
                "anomaly", f"The helper's answer did not come: {in_words(keys['failure'])}.", evidence
            )
        if not any(keys["tampering"][flag] for flag in _FLAGS):
            return Verdict("ok", "The request arrived exactly as it was sent, so no middlebox showed itself.")
        return Verdict("anomaly", "A middlebox on the path rewrites web requests.", _changes(keys))


def _odd_headers() -> dict[str, str]:
    headers = {
        **BROWSER_HEADERS,
        "Accept-Charset": "ISO-8859-1,utf-8;q=0.7,*;q=0.3",
        "Accept-Encoding": "gzip,deflate,sdch",
        "Host": "".join(secrets.choice(ascii_letters) for _ in range(15)) + ".com",
    }
    return {_oddly_spelt(name): value for name, value in sorted(headers.items())}


def _oddly_spelt(name: str) -> str:
    """Never in a way that a middlebox would leave alone."""
    spelling = name
    while spelling in (name, name.lower(), name.upper()):
        spelling = "".join(secrets.choice((letter.lower(), letter.upper())) for letter in name)
    return spelling


def _request_line(url: Url) -> str:
    return f"{METHOD} {url.target} HTTP/1.1"


async def _send(recorder: Recorder, url: Url, sent: Mapping[str, str]) -> Response:
    headers, response = [(name.encode(), value.encode()) for name, value in sent.items()], Response()
    with recorder.request(METHOD, url, headers, response):
        address, stream = await recorder.reach(url.host, url.port)
        connection: Connection = stream
        if url.secure:
            connection = await recorder.handshake(stream, join_host_port(address, url.port), url.host)
        await recorder.exchange(connection, METHOD, url, headers, response)
    return response


def _decode(response: Response) -> _Seen:
    if response.code != 200:
        raise Failed("http_request_failed")
    try:
        return msgspec.json.decode(response.body, type=_Seen)
    except (ValueError, RecursionError):
        raise Failed("json_parse_error") from None


def _differences(request_line: str, sent: Mapping[str, str], seen: _Seen) -> dict[str, Any]:
    received = seen.headers()
    spellings = {name.lower(): name for name in sent}
    shared = [(spellings[name.lower()], name) for name in received if name.lower() in spellings]
    respelt = [spelling for pair in shared if pair[0] != pair[1] for spelling in pair]
    return {
        "request_line_capitalization": seen.request_line != request_line,
        # One header dropped and another added leave the count alone, and would otherwise pass.
        "header_field_number": len(received) != len(sent) or len(shared) != len(sent),
        "header_field_value": any(received[theirs] != [sent[ours]] for ours, theirs in shared),
        "header_name_capitalization": bool(respelt),
        "header_name_diff": respelt,
    }


def _changes(keys: TestKeys) -> list[str]:
    request, response = keys["requests"][0]["request"], keys["requests"][0]["response"]
    seen = msgspec.json.decode(from_json(response["body"]), type=_Seen)
    sent = {name.lower(): (name, value) for name, value in request["headers"].items()}
    changes = []
    if keys["tampering"]["request_line_capitalization"]:
        changes.append(f"The request line arrived as {quoted(seen.request_line)}.")
    for name, values in seen.headers().items():
        spelling, value = sent.pop(name.lower(), (None, None))
        if spelling is None:
            changes.append(f"The header {quoted(name)} was added, with {quoted(', '.join(values))}.")
            continue
        if spelling != name:
            changes.append(f"The header {quoted(spelling)} arrived as {quoted(name)}.")
        if keys["tampering"]["header_field_value"] and values != [value]:
            changes.append(f"The value of {quoted(name)} became {quoted(', '.join(values))}.")
    return changes[:20] + [f"The header {quoted(name)} was removed." for name, _ in sent.values()]


nettest = HttpHeaderFieldManipulation()
