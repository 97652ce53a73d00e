"""The units under a real systemd, set up by the commands in docs/deploying.rst."""

import http.client
import json
import re
import shutil
import sqlite3
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.request import urlopen

import pytest
import yaml

from tests.support.certificates import write_certificate
from tests.support.commands import rdsys_config
from tests.support.daemons import request, wait_for
from tests.support.docs import code_blocks
from tests.support.machine import Machine
from tests.support.needs import DATA, ROOT, program
from tests.support.sample import metric_values
from waypost.cli import DAEMONS

JOBS = yaml.safe_load((ROOT / "deploy" / "prometheus.yml").read_text())["scrape_configs"]
URLS = {job["job_name"][8:]: f"http://{job['static_configs'][0]['targets'][0]}" for job in JOBS}
CID = "bafkreihdwdcefgh4dqkjv67uzcmw7ojee6xedzdetojuzjevtenxquvyku"
PEER = "12D3KooWD3eckifWpRn9wQpMG9R9hX3sD158z7EqHWmweQAJU5SA"


def example(words, language="sh"):
    [block] = [block for block in code_blocks("deploying", language) if words in block]
    return block


@pytest.fixture
def machine(tmp_path):
    program("curl"), program("kill", "procps")
    with Machine(tmp_path) as machine:
        machine.run(example("systemd-sysusers"))
        yield machine
        journal = machine.journal("'waypost-*'")
        assert not re.search("Traceback|Unable to write|not permitted|Read-only", journal), journal


def configure(machine, command, **files):
    machine.run(f"install -d -m 2750 -g waypost-{command} /etc/waypost/{command}")
    for name, text in files.items():
        machine.path(f"/etc/waypost/{command}/{name}").write_text(text)


def drop_in(machine, command, text):
    folder = machine.path(f"/etc/systemd/system/waypost-{command}.service.d")
    folder.mkdir()
    (folder / "override.conf").write_text(text)
    machine.run("systemctl daemon-reload")


def ask(command, path, body=None, headers=None, method=None):
    return request(method or ("GET" if body is None else "POST"), URLS[command] + path, body, headers)


def metric(command, name):
    return metric_values(ask(command, "/prometheus").body)[name]


def reload(machine, command):
    unit = f"waypost-{command}"
    done = machine.journal(unit).count("Finished reloading")
    machine.run(f"systemctl reload {unit}")
    wait_for(lambda: machine.journal(unit).count("Finished reloading") > done)


def register_itself(headers=None):
    server = {
        "id": ask("invariant-broker", "/id/").body.decode(),
        "url": URLS["invariant-broker"],
        "kind": "k",
    }
    return ask("invariant-broker", "/broker/register/", server, headers).status


def is_found_after_announcing(token):
    record = {"Schema": "peer", "ID": PEER, "Addrs": ["/ip4/192.0.2.1/tcp/1"]}
    headers = {"authorization": f"Bearer {token}"}
    ask("delegated-routing", "/routing/v1/providers", {"Providers": [record], "Keys": [CID]}, headers, "PUT")
    return PEER in ask("delegated-routing", f"/routing/v1/providers/{CID}").body.decode()


def measure(nettest, arguments):
    started = ask("oonid", f"/tests/{nettest}/start", arguments | {"collector": False})
    assert started.status == 200, started.body
    wait_for(lambda: not ask("oonid", "/status").json()["runs"], 150)


def test_all_eight_work_in_their_sandboxes(machine):
    shutil.copytree(DATA / "tor-0.4.9", machine.path("/srv/authority"))
    machine.run("chmod -R a+rX /srv")
    for command in ("rdsys", "rdsys-https", "rdsys-moat"):
        configure(machine, command, **{"config.json": json.dumps(rdsys_config("/srv/authority"))})
    configure(machine, "oonid", options=f"OPTIONS=--allow-private --bouncer {URLS['ooni-helpers']}")
    machine.run("install -D -m 600 <(echo from-a-credential) /etc/credstore/waypost-token")
    drop_in(machine, "delegated-routing", example("LoadCredential", "ini"))
    units = " ".join(f"waypost-{command}" for command in DAEMONS)
    machine.run(f"systemctl start {units}")

    # No waiting here: systemctl has returned, so each has said that it is ready.
    assert list(URLS) == list(DAEMONS)
    for command in DAEMONS:
        assert metric(command, "process_resident_memory_bytes") > 0
        status = machine.path(f"/proc/{machine.show(f'waypost-{command}', 'MainPID')}/status").read_text()
        assert "Seccomp:\t2" in status and "Uid:\t0" not in status
    assert register_itself() == 200
    assert not is_found_after_announcing("wrong")
    assert is_found_after_announcing("from-a-credential")
    wait_for(lambda: b"obfs4 127.0.0.1:60" in ask("rdsys-https", "/bridges?transport=obfs4").body)
    wait_for(lambda: b"obfs4 127.0.0.1:60" in ask("rdsys-moat", "/moat/circumvention/defaults", {}).body)
    measure("http_invalid_request_line", {})
    assert 'verdict="ok"} 1' in ask("oonid", "/prometheus").body.decode()

    with ThreadPoolExecutor() as pool:
        poll = pool.submit(
            ask, "snowflake-broker", "/proxy", {"Sid": "s", "Version": "1.3", "Type": "standalone"}
        )
        wait_for(lambda: b"available: 1" in ask("snowflake-broker", "/debug").body)
        machine.run(f"systemctl stop {units}")
        assert poll.result().json()["Status"] == "no match"
    for command in DAEMONS:
        assert machine.show(f"waypost-{command}", "Result") == "success"
    assert machine.run("find /var/lib/waypost -mindepth 1 -perm /077") == ""


def test_the_first_start_a_crash_and_socket_activation(machine):
    unit = "waypost-snowflake-broker"
    assert "is listening on" in machine.run(example("--max-connections")) + machine.journal(unit)
    assert metric("snowflake-broker", "waypost_max_connections") <= 10000

    assert '"status"' in machine.run(example(".socket\ncurl"))
    machine.run(f"systemctl kill --signal KILL {unit}")
    wait_for(lambda: "status=9/KILL" in machine.journal(unit))
    assert ask("snowflake-broker", "/healthz").status == 200


def test_a_mistake_fails_the_start_and_is_in_the_journal(machine):
    assert machine.attempt("systemctl start waypost-rdsys").returncode == 1
    assert "rdsys: /etc/waypost/rdsys/config.json: No such file" in machine.journal("waypost-rdsys")


def test_certbots_hook_renews_a_certificate_under_a_waiting_poll(machine):
    lineage = machine.path("/root/live")
    lineage.mkdir(mode=0o700)

    def issue():
        cert, key, trust = write_certificate(lineage)
        cert.rename(lineage / "fullchain.pem")
        key.rename(lineage / "privkey.pem")
        return trust

    def get(path, trust):
        return urlopen(f"https://127.0.0.1{path}", context=trust, timeout=30).read()

    old = issue()
    configure(machine, "snowflake-broker")
    # With no authority to ask, this does only certbot's last step.
    certbot = 'certbot() { RENEWED_LINEAGE=/root/live sh -c "${@: -1}"; }\n'
    machine.run("mount -t tmpfs local /usr/local\n" + certbot + example("certbot certonly"))
    poll = http.client.HTTPSConnection("127.0.0.1", context=old, timeout=30)
    poll.request("POST", "/proxy", json.dumps({"Sid": "s", "Version": "1.3", "Type": "standalone"}))
    wait_for(lambda: b"available: 1" in get("/debug", old))

    new = issue()
    machine.run("RENEWED_LINEAGE=/root/live /usr/local/sbin/waypost-certificate snowflake-broker")
    wait_for(lambda: "Finished reloading" in machine.journal("waypost-snowflake-broker"))
    assert b"status" in get("/healthz", new)
    with pytest.raises(OSError) as refusal:
        get("/healthz", old)
    assert isinstance(refusal.value.reason, ssl.SSLCertVerificationError)
    machine.run("systemctl stop waypost-snowflake-broker")
    assert json.load(poll.getresponse())["Status"] == "no match"


def test_secrets_backup_restore_and_upgrade(machine):
    program("sqlite3")
    unit, token_file = "waypost-invariant-broker", "/etc/waypost/invariant-broker/token"
    machine.run(example("--register-token-file"))
    token = machine.path(token_file).read_text()
    assert register_itself() == 401
    assert register_itself({"authorization": f"Bearer {token.strip()}"}) == 200
    identity = ask("invariant-broker", "/id/").body.decode()
    other_daemon = "setpriv --reuid waypost-oonid --regid waypost-oonid --clear-groups"
    assert "Permission denied" in machine.attempt(f"{other_daemon} cat {token_file}").stderr

    machine.path(token_file).write_text("")
    reload(machine, "invariant-broker")
    wait_for(lambda: "reload failed" in machine.show(unit, "StatusText"))
    machine.path(token_file).write_text("new")
    reload(machine, "invariant-broker")
    wait_for(lambda: machine.show(unit, "StatusText") == "")
    assert register_itself({"authorization": "Bearer new"}) == 200

    machine.run(example(".backup"))
    with closing(sqlite3.connect(":memory:")) as copy:
        data = bytearray(machine.path("/root/invariant-broker/invariant-broker.sqlite").read_bytes())
        # A database in memory cannot be in WAL mode.
        data[18:20] = b"\1\1"
        copy.deserialize(data)
        assert URLS["invariant-broker"] in "".join(copy.iterdump())

    machine.run(example("-czf"))
    machine.run(f"systemctl stop {unit}; rm /var/lib/waypost/invariant-broker/*; systemctl start {unit}")
    assert ask("invariant-broker", "/id/").body.decode() != identity
    machine.run(example("-xzf"))
    before = machine.show(unit, "MainPID")
    machine.run(example("try-restart"))
    assert machine.show(unit, "MainPID") != before
    assert ask("invariant-broker", "/broker/servers/k/").json() == [identity]


@pytest.mark.xdist_group("tor")
def test_tor_and_its_transports_work_in_the_sandbox(tor_network, machine):
    machine.run("groupadd debian-tor; install -d -o waypost-oonid /srv/metrics")
    drop_in(machine, "oonid", example("SupplementaryGroups", "ini"))
    options = f"--torrc /etc/waypost/oonid/torrc --allow-private --bouncer {URLS['ooni-helpers']}"
    configure(machine, "oonid", torrc=tor_network.torrc_file.read_text())
    machine.run(example("OPTIONS=--onion").replace("--onion", f"--onion {options}"))
    measure("bridge_reachability", {"urllist": [tor_network.bridge_line("b1")]})
    assert 'verdict="ok"} 1' in ask("oonid", "/prometheus").body.decode()
    wait_for(lambda: metric("oonid", "waypost_onion_published"), 150)
    machine.run("systemctl stop waypost-oonid")
    assert machine.show("waypost-oonid", "Result") == "success"
