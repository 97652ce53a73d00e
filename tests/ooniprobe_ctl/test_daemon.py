"""oonid as a real process, with the real nettests and a real ooni-helpers."""

import json
import stat
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest

from ooniprobe_ctl.tap import Options
from tests.ooniprobe_ctl.lab import await_measured, collected, ended, get, start, write_deck
from tests.support.daemons import request, run_waypost, wait_for
from tests.support.needs import program
from tests.support.network import require_isolation
from waypost.demo import ooni

WEB = "/tests/web_connectivity"


def is_healthy(url):
    with suppress(OSError):
        return request("GET", f"{url}/healthz").status == 200


def test_the_demos_first_run_finds_three_kinds_of_blocking(tmp_path):
    ooni.prepare(tmp_path)
    exhibits = ooni.prepare(tmp_path)
    with ExitStack() as stack:
        for exhibit in exhibits:
            process = subprocess.Popen([sys.executable, *exhibit.arguments], stdout=subprocess.DEVNULL)
            stack.callback(stack.enter_context(process).terminate)
        wait_for(lambda: all(is_healthy(exhibit.url) for exhibit in exhibits), 90)
        summary = json.loads(run_waypost(*exhibits[-1].suggestions[0].split()[1:], "--json").stdout)
        stored = request("GET", f"{exhibits[-1].url}/results/{summary['id']}/nettest/web_connectivity").json()
    assert (summary["counts"], summary["warnings"]) == ({"blocked": 3, "down": 1, "ok": 4}, [])
    assert {each["input"].split(":")[1][2:]: each["test_keys"]["blocking"] for each in stored} == {
        "news.example": "dns",
        "forum.example": "http-diff",
        "chat.example": "http-failure",
        "shop.example": False,
        "weather.example": False,
        "library.example": False,
    }


@pytest.mark.parametrize("ending", ["kill", "stop"])
def test_a_deck_that_is_cut_short_keeps_what_it_measured(lab, site, daemons, ending):
    oonid = lab.start_oonid(daemons)
    quick = [lab.url("news"), *(f"{site.url}/{number}" for number in range(9))]
    write_deck(oonid, "mine", [*quick, *(f"{site.url}/held/{number}" for number in range(10))])
    result_id = start(oonid, "/decks/mine")
    await_measured(oonid, 10)
    getattr(oonid, ending)()
    oonid.start()

    progress = {"status": "stopped", "percentage": 50, "current_nettest": None, "results": result_id}
    assert get(oonid, "/decks/mine") == progress
    wait_for(lambda: get(oonid, "/results")[0]["submitted"])
    stored = get(oonid, f"/results/{result_id}/nettest/web_connectivity")
    assert sorted(each["input"] for each in stored) == sorted(quick)
    assert collected(lab.helpers)[-10:] == stored
    assert get(oonid, f"/results/{result_id}")["counts"] == {"blocked": 1, "ok": 9}
    site.released.set()
    assert ended(oonid, start(oonid, "/decks/mine", collector=False))["measured"] == 20


def test_an_upload_waits_for_its_collector_and_holds_no_address(lab, site, daemons):
    collector = lab.start_helpers(daemons)
    collector.stop()
    oonid = lab.start_oonid(daemons, "--collector", collector.url, "--ip-lookup-url", f"{site.url}/address")
    summary = ended(oonid, start(oonid, WEB, urllist=[lab.url("forum"), f"{site.url}/address"]))
    assert (summary["status"], summary["submitted"]) == ("complete", False)
    assert "will be tried again" in summary["not_submitted_reason"]

    oonid.kill()
    collector.start()
    oonid.start()
    wait_for(lambda: get(oonid, "/results")[0]["submitted"])
    received = collected(collector)
    assert received == get(oonid, f"/results/{summary['id']}/measurements")
    assert "ip=[scrubbed]" in json.dumps(received)

    files = [path for path in oonid.state_dir.rglob("*") if path.is_file()]
    assert "203.0.113.77" not in "".join([oonid.log, *(path.read_text() for path in files)])
    assert "forum.example" not in oonid.log
    assert {stat.S_IMODE(path.stat().st_mode) for path in oonid.state_dir.rglob("*")} == {0o600, 0o700}


def test_a_name_that_leads_to_this_machine_is_not_stored(lab, daemons):
    # The lab's own resolver, with no --allow-private.
    oonid = daemons.start("oonid", "--bouncer", lab.helpers.url, "--resolver", lab.censored_resolver)
    result_id = ended(oonid, start(oonid, WEB, urllist=[lab.url("weather")], collector=False))["id"]
    (measurement,) = get(oonid, f"/results/{result_id}/measurements")
    assert "127.0.0.1" in json.dumps(measurement["test_keys"]["queries"])
    assert "made-up page" not in json.dumps(measurement)


def test_a_full_disk_stops_the_run_and_a_deletion_frees_it(lab, site, daemons, tmp_path):
    require_isolation()
    disk = tmp_path / "disk"
    disk.mkdir()
    script = f'mount -t tmpfs -o size=256k tmpfs {disk} && exec "$@"'
    wrapper = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "sh"]
    oonid = lab.start_oonid(daemons, "--concurrency", 2, state_dir=disk / "state", wrapper=wrapper)
    urls = [f"{site.url}/{number}" for number in range(40)]
    summary = ended(oonid, start(oonid, WEB, urllist=urls, collector=False))
    assert (summary["status"], "No space left" in summary["warnings"][0]) == ("stopped", True)
    assert 0 < len(get(oonid, f"/results/{summary['id']}/measurements")) == summary["measured"] < 40
    assert oonid.request("GET", f"/results/{summary['id']}/delete").status == 204
    assert ended(oonid, start(oonid, WEB, urllist=urls[:2], collector=False))["counts"] == {"ok": 2}


def test_sighup_changes_the_token_and_a_bad_file_keeps_it(lab, daemons, tmp_path):
    token = tmp_path / "token"
    token.write_text("# For the phone\r\nfirst-secret \r\n", "utf-16")
    oonid = lab.start_oonid(daemons, "--token-file", token, "--trusted-hops", 1)

    def admitted():
        offers = {word: {"authorization": f"Bearer {word}-secret"} for word in ("first", "second")}
        return [word for word in offers if oonid.request("GET", "/decks", None, offers[word]).status == 200]

    assert admitted() == ["first"]
    for content in ("second-secret", ""):
        token.write_text(content)
        oonid.reload()
        assert admitted() == ["second"]
    assert ("holds no token" in oonid.log, "secret" in oonid.log) == (True, False)


def test_every_nettest_ends_with_a_verdict_or_says_what_it_lacks(lab, site, daemons):
    # With no tor on the PATH or at the SOCKS port.
    oonid = lab.start_oonid(daemons, "--tor-socks", "127.0.0.1:1", env={"PATH": "/nonexistent"})
    open_site = lab.url("weather")
    (oonid.state_dir / "decks" / "all.yaml").write_text(f"""
tasks:
- ooni: {{test_name: vanilla_tor}}
- ooni: {{test_name: torsf}}
- ooni: {{test_name: bridge_reachability, url: "127.0.0.1:1"}}
- ooni: {{test_name: http_requests, url: "{open_site}"}}
- ooni: {{test_name: tcp_connect, url: "{open_site}"}}
- ooni: {{test_name: dns_consistency, url: "{lab.url("news")}"}}
- ooni: {{test_name: http_headers}}
""")
    summary = ended(oonid, start(oonid, "/decks/all"))
    assert (summary["status"], summary["submitted"]) == ("complete", True)
    verdicts = [row["verdict"] for row in summary["verdicts"]]
    assert verdicts == ["skipped"] * 4 + ["ok", "anomaly", "ok"], summary["verdicts"]


def test_rdsys_over_plain_http_is_warned_of(lab, daemons, tmp_path):
    (tmp_path / "token").write_text("secret")
    # With no country, the job asks nobody.
    oonid = lab.start_oonid(daemons, "--rdsys", "http://rdsys.test", "--rdsys-token-file", tmp_path / "token")
    wait_for(lambda: "give --rdsys-country" in oonid.log)
    assert "plain HTTP" in oonid.log


@pytest.mark.parametrize(
    "arguments",
    [
        ["--quota", "lots"],
        ["--resolver", "dns.test"],
        ["--collector", "httpo://a.test"],
        ["--rdsys", "http://a.test"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_bad_option_is_named(arguments):
    with pytest.raises(SystemExit, match=f"^oonid: {arguments[0]}"):
        Options().parseOptions(arguments)
