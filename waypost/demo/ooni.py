"""oonid and ooni-helpers, with a deck of made-up sites of which a simulated censor blocks three."""

from pathlib import Path

from waypost.demo import Exhibit, choose_port
from waypost.demo.ooni_censor import GONE, TITLES

_DECK = """\
name: Demo network
description: Six made-up sites behind a simulated censor, and two checks for tampering.
tasks:
  - ooni: {test_name: web_connectivity, file: sites.txt}
  - ooni: {test_name: http_header_field_manipulation}
  - ooni: {test_name: http_invalid_request_line}
"""


def _write_deck(decks: Path, site_port: int) -> None:
    decks.mkdir(exist_ok=True)
    (decks / "demo.yaml").write_text(_DECK)
    (decks / "sites.txt").write_text("".join(f"http://{name}:{site_port}/\n" for name in (*TITLES, GONE)))


def _daemon(name: str, directory: Path, address: str, dns_port: int) -> list[str]:
    place = ["--listen", address, "--state-dir", str(directory / name)]
    return ["-m", "waypost", name, *place, "--allow-private", "--resolver", f"127.0.0.1:{dns_port}"]


def prepare(directory: Path) -> list[Exhibit]:
    site, open_dns, censored_dns = map(choose_port, (8846, 8854, 8855))
    oonid, helpers = (f"127.0.0.1:{choose_port(usual)}" for usual in (8842, 8843))
    _write_deck(directory / "decks", site)
    lab = ["--bouncer", f"http://{helpers}", "--decks-dir", str(directory / "decks")]
    return [
        Exhibit(
            "simulated censor",
            ["-m", "waypost.demo.ooni_censor", *map(str, (site, open_dns, censored_dns))],
            f"http://127.0.0.1:{site}",
        ),
        Exhibit(
            "ooni-helpers",
            _daemon("ooni-helpers", directory, helpers, open_dns),
            f"http://{helpers}",
            [f"curl -sS http://{helpers}/api/v1/test-helpers"],
        ),
        Exhibit(
            "oonid",
            [*_daemon("oonid", directory, oonid, censored_dns), *lab],
            f"http://{oonid}",
            [f"waypost probe run demo --url http://{oonid}", f"curl -sS http://{oonid}/results"],
        ),
    ]
