"""ooni-helpers as an operator meets it: options, files, signals and faults."""

import codecs
import json
import shutil
import socket
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPException

import pytest

from daemonkit.textfile import FileError
from ooniprobe_ctl.helpers.bouncer import read_urls
from tests.ooniprobe_ctl.helpers.reports import measurement, stored, submit
from tests.ooniprobe_ctl.simulation.servers import stall
from tests.support import network
from tests.support.daemons import run_waypost, wait_for
from tests.support.docs import code_blocks
from tests.support.needs import DATA, ROOT, program

HELPERS = "ooni-helpers"
SAMPLE_URLS = ROOT / "deploy" / "examples" / "ooni-helpers-urls.csv"


def test_the_bouncer_names_the_ports_that_were_bound_and_the_address_that_was_asked(daemons):
    network.require_isolation()
    arguments = ["--listen", "0.0.0.0:0", "--echo-listen", ":80", "--dns-listen", "127.0.0.3:53"]
    daemon = daemons.start(HELPERS, *arguments)
    daemon.url = f"http://127.0.0.2:{daemon.port}"
    listed = {
        name: each[0]["address"]
        for name, each in daemon.request("GET", "/api/v1/test-helpers").json().items()
    }
    headers_port = int(listed.pop("http-return-json-headers").removeprefix("http://127.0.0.2:"))
    assert listed == {"web-connectivity": daemon.url, "tcp-echo": "127.0.0.2", "dns": "127.0.0.3:53"}
    for port, expected in ((80, b"hello\n\n"), (headers_port, b"HTTP/1.1 200 OK")):
        with socket.create_connection(("127.0.0.2", port), 30) as connection:
            connection.sendall(b"hello\n\n")
            assert connection.recv(100).startswith(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--echo-listen", "helpers.example:80"], "--echo-listen: expected IP:PORT"),
        (["--dns-allow", "everyone"], "--dns-allow: 'everyone'"),
        (["--urls", "/nonexistent"], "/nonexistent: No such file"),
        (["--ca-file", __file__], "PEM certificates"),
        (["--dns-listen", "127.0.0.1:TAKEN"], "cannot listen on UDP"),
    ],
)
def test_a_bad_option_gives_one_line(tmp_path, arguments, cause):
    with socket.socket(type=socket.SOCK_DGRAM) as taken:
        taken.bind(("127.0.0.1", network.free_port()))
        arguments = [each.replace("TAKEN", str(taken.getsockname()[1])) for each in arguments]
        result = run_waypost(HELPERS, "--state-dir", tmp_path, "--listen", "127.0.0.1:0", *arguments)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1) and cause in result.stderr


@pytest.mark.parametrize(
    "content",
    [
        b"url,category_code\nhttp://a.example/,NEWS\nb.example,\n",
        codecs.BOM_UTF8
        + b"My list;\r\n\r\nURL ; Category Code\r\nhttp://a.example/ ; news\r\nftp://bad;X\r\nb.example;\r\n",
        "url\tcategory_code\r\nhttp://a.example/\tNEWS\r\nb.example\t\r\n".encode("utf-16"),
        b"url,category_code\rhttp://a.example/,NEWS\rb.example,\r",
    ],
    ids=["clean", "spreadsheet", "utf-16", "old-mac"],
)
def test_the_list_of_urls_as_people_save_it(tmp_path, content):
    (tmp_path / "urls").write_bytes(content)
    listed = [(each.url, each.category_code) for each in read_urls(tmp_path / "urls")]
    assert listed == [("http://a.example/", "NEWS"), ("http://b.example/", "MISC")]


def test_a_list_with_no_usable_line_is_refused(tmp_path):
    (tmp_path / "urls").write_text("# A note.\nnot a URL\n")
    with pytest.raises(FileError, match="no line"):
        read_urls(tmp_path / "urls")


def test_sighup_reloads_the_urls_and_a_bad_file_changes_nothing(daemons, tmp_path):
    urls = shutil.copy(SAMPLE_URLS, tmp_path / "urls")
    daemon = daemons.start(HELPERS, "--urls", urls)

    def offered(*categories):
        reply = daemon.request(
            "POST", "/api/v1/check-in", {"web_connectivity": {"category_codes": categories}}
        )
        return [each["url"] for each in reply.json()["tests"]["web_connectivity"]["urls"]]

    assert len(offered()) == 3 and offered("NEWS") == ["https://news.example/"]
    for content in ("a.example\nftp://b.example\n", "not a URL", ""):
        urls.write_text(content)
        daemon.reload()
        assert offered() == ["http://a.example/"]
    assert f"Skipping {urls}:2: " in daemon.log


def test_sigterm_answers_a_probe_whose_site_stalls(daemons, serve):
    daemon, site = daemons.start(HELPERS, "--allow-private"), serve(stall)
    with ThreadPoolExecutor() as pool:
        pending = pool.submit(daemon.request, "POST", "/", {"http_request": site.url})
        wait_for(lambda: site.visits)
        daemon.stop()
        assert pending.result().status == 503


def test_kill_9_loses_no_acknowledged_measurement(daemons):
    daemon, acknowledged = daemons.start(HELPERS), []

    def work(round_):
        with suppress(OSError, HTTPException):
            for number in range(5000):
                assert submit(daemon, f"{round_}-{number}").status == 200
                acknowledged.append(f"{round_}-{number}")

    with ThreadPoolExecutor() as pool:
        for count in (20, 40):
            working = pool.submit(work, count)
            wait_for(lambda: len(acknowledged) >= count or working.done())  # noqa: B023
            daemon.kill()
            working.result()
            daemon.start()
    assert len(acknowledged) >= 40 and set(acknowledged) <= {each["input"] for each in stored(daemon)}
    assert [path for path in daemon.state_dir.glob("*") if path.stat().st_mode & 0o077] == []
    assert b"127.0.0.1" not in b"".join(path.read_bytes() for path in daemon.state_dir.glob("*"))


def test_the_quota_refuses_what_does_not_fit(daemons):
    daemon = daemons.start(HELPERS, "--quota", "1")
    replies = [submit(daemon, letter * 400_000) for letter in "abca"]
    assert [reply.status for reply in replies] == [200, 200, 503, 200]
    assert "quota" in replies[2].json()["error"] and len(stored(daemon)) == 2


def test_a_full_disk_refuses_measurements_and_the_rest_goes_on(daemons, tmp_path):
    network.require_isolation()
    (disk := tmp_path / "disk").mkdir()
    script = f'mount -t tmpfs -o size=1m tmpfs {disk} && exec "$@"'
    wrapper = [program("unshare", "util-linux"), "--mount", "sh", "-c", script, "sh"]
    daemon = daemons.start(HELPERS, state_dir=disk, wrapper=wrapper)
    assert submit(daemon, "x" * 2**21).status == 503
    assert daemon.request("GET", "/healthz").json()["status"] == "degraded"
    assert daemon.request("GET", "/api/v1/test-helpers").status == 200
    assert submit(daemon, "small").status == 200
    assert daemon.request("GET", "/healthz").json() == {"status": "ok"}


@pytest.fixture
def first_state(tmp_path):
    return shutil.copytree(DATA / "state" / HELPERS, tmp_path / "state")


def test_the_state_of_the_first_release_opens(daemons, first_state):
    daemon = daemons.start(HELPERS, state_dir=first_state)
    report_id = "20261221T161311Z_tcpconnect_IT_64500_n1_c4e0a2c9488eb59d8cd44d9a"
    assert stored(daemon) == [measurement(report_id), measurement("", "one shot")]
    assert submit(daemon, "one shot").json() == {
        "measurement_uid": "20261221T161311Z_tcpconnect_a8a30aa019425e3b"
    }
    assert len(stored(daemon)) == 2


def test_a_newer_schema_is_refused(first_state):
    with closing(sqlite3.connect(first_state / "collector.sqlite")) as connection, connection:
        connection.execute("PRAGMA user_version = 99")
    result = run_waypost(HELPERS, "--state-dir", first_state, "--listen", "127.0.0.1:0")
    assert result.returncode == 1 and "newer" in result.stderr


def test_the_examples_in_the_manual(daemons):
    network.require_isolation()
    program("curl"), program("sqlite3")
    daemon = daemons.start(HELPERS, "--listen", "127.0.0.1:8843", "--allow-private")
    submit(daemon, "kept")
    asking, exporting = code_blocks(HELPERS, "sh")
    output = subprocess.check_output(["sh", "-ec", asking], text=True)
    assert '"tcp-echo"' in output and '"status_code":200' in output
    subprocess.run(["sh", "-ec", exporting], cwd=daemon.state_dir, check=True)
    assert json.loads((daemon.state_dir / "measurements.jsonl").read_text()) == measurement("", "kept")
