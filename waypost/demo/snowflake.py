"""The Snowflake broker, with curl as both the proxy and the client."""

from pathlib import Path

from waypost.demo import Exhibit

URL = "http://127.0.0.1:8080"

_POLL = '{"Sid": "demo", "Version": "1.3", "Type": "standalone"}'
_ANSWER = '{"Sid": "demo", "Version": "1.3", "Answer": {"type": "answer", "sdp": "v=0 an answer"}}'


def prepare(directory: Path) -> list[Exhibit]:
    proxy = f"curl -sS -w '\\n' {URL}/proxy -d '{_POLL}' && curl -s -o /dev/null {URL}/answer -d '{_ANSWER}'"
    client = f"curl -sS -w '\\n' --retry 5 {URL}/client -d 'v=0 an offer'"
    return [
        Exhibit(
            "snowflake-broker",
            ["-m", "waypost", "snowflake-broker", "--state-dir", str(directory)],
            URL,
            [f"({proxy} &); sleep 1; {client}", f"curl -sS {URL}/metrics"],
        )
    ]
