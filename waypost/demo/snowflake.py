"""The Snowflake broker, with curl as both the proxy and the client."""

from pathlib import Path

from waypost.demo import Exhibit, choose_port

_POLL = '{"Sid": "demo", "Version": "1.3", "Type": "standalone"}'
_ANSWER = '{"Sid": "demo", "Version": "1.3", "Answer": {"type": "answer", "sdp": "v=0 an answer"}}'


def prepare(directory: Path) -> list[Exhibit]:
    address = f"127.0.0.1:{choose_port(8080)}"
    url = f"http://{address}"
    proxy = f"curl -sS -w '\\n' {url}/proxy -d '{_POLL}' && curl -s -o /dev/null {url}/answer -d '{_ANSWER}'"
    client = f"curl -sS -w '\\n' --retry 5 {url}/client -d 'v=0 an offer'"
    return [
        Exhibit(
            "snowflake-broker",
            ["-m", "waypost", "snowflake-broker", "--listen", address, "--state-dir", str(directory)],
            url,
            [f"({proxy} &); sleep 1; {client}", f"curl -sS {url}/metrics"],
        )
    ]
