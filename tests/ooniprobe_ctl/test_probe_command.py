"""``waypost probe``, against a real oonid."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.ooniprobe_ctl.lab import await_measured, collected, get, write_deck
from tests.support.daemons import BIN, Daemons, run_waypost
from tests.support.network import free_port
from waypost.commands._probe_output import print_verdicts


@pytest.fixture(scope="module")
def oonid(lab, tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("oonid")) as daemons:
        yield lab.start_oonid(daemons)


def probe(oonid, *arguments, **options):
    return run_waypost("probe", *arguments, "--url", oonid.url, **options)


def test_urls_give_a_table_with_the_worst_first_and_stay_here(lab, oonid):
    before = collected(lab.helpers)
    done = probe(oonid, "run", lab.url("weather"), "ftp://a.test", lab.url("news"))
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    rows = [["VERDICT", "MEASURED"], ["blocked", lab.url("news")], ["ok", lab.url("weather")]]
    assert [line.split()[:2] for line in lines[:3]] == rows
    assert lines[4].endswith("is complete: 1 blocked, 1 ok.")
    assert lines[5].startswith("Line 2 of urllist was left out")
    assert (lines[6].startswith("Not uploaded."), collected(lab.helpers)) == (True, before)

    result_id = lines[4].split()[1]
    assert probe(oonid, "show", result_id).stdout == done.stdout
    listing = probe(oonid, "list").stdout
    assert f"{result_id}       web_connectivity: 1 blocked, 1 ok" in listing and "  torsf  " in listing


def test_a_deck_is_uploaded_on_request(lab, oonid):
    write_deck(oonid, "my.deck", [lab.url("chat")])
    assert probe(oonid, "run", "my.deck", "--upload").stdout.endswith(f"Uploaded to {lab.helpers.url}.\n")
    assert collected(lab.helpers)[-1]["input"] == lab.url("chat")


def test_a_nettest_takes_a_spreadsheet(lab, oonid, tmp_path):
    sheet = tmp_path / "sites.csv"
    sheet.write_text(f"My sites\r\nNote;URL\r\nMétéo;{lab.url('weather')}\r\n", "utf-16")
    summary = json.loads(probe(oonid, "run", "tcp-connect", "--file", sheet, "--json").stdout)
    assert (summary["test_id"], summary["counts"], summary["warnings"]) == ("tcp_connect", {"ok": 1}, [])


def test_an_update_keeps_the_lists_although_the_geoip_file_is_bad(lab, site, daemons):
    oonid = lab.start_oonid(daemons, "--inputs-url", site.url, "--geoip-url", f"{site.url}/not.mmdb")
    done = probe(oonid, "update")
    assert (done.returncode, "lists are up to date" in done.stderr, "not.mmdb" in done.stderr) == (
        1,
        True,
        True,
    )
    assert get(oonid, "/status")["resources"] == {"lists": True, "geoip": False}


def test_on_a_terminal_a_bar_moves_and_ctrl_c_stops_the_run(lab, site, oonid):
    screen, terminal = pty.openpty()
    command = [BIN / "waypost", "probe", "run", lab.url("news"), f"{site.url}/held", "--url", oonid.url]
    with subprocess.Popen(
        command, stdout=terminal, stderr=terminal, env=os.environ | {"NO_COLOR": ""}
    ) as process:
        os.close(terminal)
        await_measured(oonid, 1)
        shown = b""
        while b"[##########----------]  50% 1/2" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        # Linux ends a terminal with an error.
        with suppress(OSError):
            while data := os.read(screen, 4096):
                shown += data
    os.close(screen)
    assert process.returncode == 130
    assert b"\x1b[31mblocked" in shown and b"is stopped: 1 blocked." in shown
    assert get(oonid, "/status")["runs"] == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "nothing"], "there is no deck or nettest 'nothing'"),
        (["run", "broken"], "broken.yaml:1: not valid YAML"),
        (["run", "--country", "xy"], '"xy" is not a valid ISO country code'),
        (["run", "--country", "it", "a.test"], "--country chooses a deck"),
        (["run", "vanilla_tor", "-a", "timeout=soon"], "invalid argument 'timeout'"),
        (["run", "-f", "absent.txt"], "absent.txt: No such file"),
        (["show", "nothing"], "there is no result 'nothing'"),
    ],
)
def test_a_mistake_is_one_line(oonid, arguments, cause):
    (oonid.state_dir / "decks" / "broken.yaml").write_text("tasks: [")
    done = probe(oonid, *arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert cause in done.stderr


def test_an_oonid_that_is_not_there_is_one_line():
    done = run_waypost("probe", "list", "--url", f"127.0.0.1:{free_port()}")
    assert (done.returncode, done.stderr.count("\n"), "refused" in done.stderr) == (1, 1, True)


def test_a_measured_page_cannot_steer_the_terminal(capsys):
    hostile = "a\x1b[2J\x9b\r\n\u202eb"
    row = {"verdict": "ok", "input": hostile, "nettest": "x", "summary": hostile}
    summary = {"id": "r", "status": "complete", "counts": {"ok": 1}, "verdicts": [row], "warnings": [hostile]}
    print_verdicts(summary | {"submitted": False, "not_submitted_reason": hostile})
    assert capsys.readouterr().out.count("a?[2J????b") == 4
