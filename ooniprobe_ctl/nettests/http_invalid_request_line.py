"""http_invalid_request_line: whether something on the path reacts to malformed HTTP."""

import secrets
from collections.abc import Mapping
from string import ascii_uppercase
from typing import Any

from daemonkit.errors import quoted
from ooniprobe_ctl.nettests.arguments import endpoint, helper_at, helper_endpoint
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.archival import from_json, to_json
from ooniprobe_ctl.nettests.net.failures import TIMEOUT, Failed, in_words, together, within
from ooniprobe_ctl.nettests.net.recorder import Recorder

MAX_RECEIVED_BYTES = 64 * 1024


def _request_lines() -> list[str]:
    def capitals(count: int) -> str:
        return "".join(secrets.choice(ascii_uppercase) for _ in range(count))

    # The reversed endings are OONI's, and results are comparable only if the bytes are the same.
    return [
        f"{capitals(4)} / HTTP/1.1\n\r",
        f"{capitals(5)} {capitals(5)} {capitals(5)} {capitals(5)}\r\n",
        f"{capitals(1024)} / HTTP/1.1\r\n",
        f"GET / HTTP/{capitals(3)}\r\n",
        "GET cache_object://localhost/ HTTP/1.0\n\r",
    ]


class HttpInvalidRequestLine(Nettest):
    id = "http_invalid_request_line"
    name = "HTTP Invalid Request Line"
    description = "Sends malformed requests to an echo server, to find a middlebox that changes them"
    type = "manipulation"
    version = "0.2.1"
    helper = "tcp-echo"
    takes_input = False
    arguments = {
        "backend": Argument(
            "The echo server's HOST or HOST:PORT, in place of the bouncer's", helper_endpoint
        ),
    }

    async def measure(self, context: Context, target: None, arguments: Arguments) -> TestKeys:
        server = helper_at(self, context, arguments, lambda address: endpoint(address, 80))
        with Recorder(context) as recorder:
            echoes = await together(_echo(recorder, server, line.encode()) for line in _request_lines())
        differs = [sent != received for sent, received, _ in echoes]
        return {
            "sent": [to_json(sent) for sent, _, _ in echoes],
            "received": [to_json(received) for _, received, _ in echoes],
            "failure_list": [failure for _, _, failure in echoes],
            "tampering_list": differs,
            "tampering": any(differs),
        }

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        evidence = []
        for sent, received, failure in zip(keys["sent"], keys["received"], keys["failure_list"], strict=True):
            if sent != received:
                answer = quoted(from_json(received), 100) if received else "nothing"
                cause = f", and {in_words(failure)}" if failure else ""
                evidence.append(f"{quoted(sent)} was sent, but {answer} came back{cause}.")
            elif not sent:
                evidence.append(f"The echo server could not be reached: {in_words(failure)}.")
        evidence = list(dict.fromkeys(evidence))
        if keys["tampering"]:
            return Verdict("anomaly", "A middlebox on the path changes or answers web requests.", evidence)
        if evidence:
            return Verdict("unknown", "Not every line could be sent.", evidence)
        return Verdict("ok", "All five lines came back unchanged, so no middlebox showed itself.")


async def _echo(recorder: Recorder, server: tuple[str, int], line: bytes) -> tuple[bytes, bytes, str | None]:
    """What was sent, what came back, and the failure."""
    try:
        _, stream = await recorder.reach(*server)
    except Failed as failed:
        return b"", b"", failed.failure
    stream.write(line)
    received, failure = bytearray(), None

    async def listen() -> None:
        while len(received) < MAX_RECEIVED_BYTES:
            received.extend(await stream.read())

    try:
        await within(recorder.context.reactor, recorder.context.timeouts.echo, listen())
    except Failed as failed:
        failure = None if failed.failure == TIMEOUT else failed.failure
    stream.close()
    return line, bytes(received[:MAX_RECEIVED_BYTES]), failure


nettest = HttpInvalidRequestLine()
