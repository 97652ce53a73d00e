"""oonid and ooni-helpers, with a deck of made-up sites of which a simulated censor blocks three."""

from pathlib import Path

from waypost.demo import Exhibit
from waypost.demo.ooni_censor import GONE, TITLES

SITE_PORT, OPEN_DNS_PORT, CENSORED_DNS_PORT = 8846, 8854, 8855

_OONID, _HELPERS = "http://127.0.0.1:8842", "http://127.0.0.1:8843"
_DECK = """\
name: Demo network
description: Six made-up sites behind a simulated censor, and two checks for tampering.
tasks:
  - ooni: {test_name: web_connectivity, file: sites.txt}
  - ooni: {test_name: http_header_field_manipulation}
  - ooni: {test_name: http_invalid_request_line}
"""


def write_deck(decks: Path, site_port: int) -> None:
    decks.mkdir(exist_ok=True)
    (decks / "demo.yaml").write_text(_DECK)
    (decks / "sites.txt").write_text("".join(f"http://{name}:{site_port}/\n" for name in (*TITLES, GONE)))


def prepare(directory: Path) -> list[Exhibit]:
    write_deck(directory / "decks", SITE_PORT)
    censor = ["-m", "waypost.demo.ooni_censor", *map(str, (SITE_PORT, OPEN_DNS_PORT, CENSORED_DNS_PORT))]
    helpers = ["-m", "waypost", "ooni-helpers", "--state-dir", str(directory / "ooni-helpers")]
    helpers += ["--allow-private", "--resolver", f"127.0.0.1:{OPEN_DNS_PORT}"]
    oonid = ["-m", "waypost", "oonid", "--state-dir", str(directory / "oonid"), "--bouncer", _HELPERS]
    oonid += ["--allow-private", "--resolver", f"127.0.0.1:{CENSORED_DNS_PORT}"]
    oonid += ["--decks-dir", str(directory / "decks")]
    return [
        Exhibit("simulated censor", censor, f"http://127.0.0.1:{SITE_PORT}"),
        Exhibit("ooni-helpers", helpers, _HELPERS, [f"curl {_HELPERS}/api/v1/test-helpers"]),
        Exhibit("oonid", oonid, _OONID, ["waypost probe run demo", f"curl {_OONID}/results"]),
    ]
