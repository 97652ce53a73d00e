"""Both distributors as real processes, behind a real backend."""

import json
import re
import resource
import shutil
import stat
import subprocess

import pytest

from tests.rdsys.distributors.deployment import VISITOR, Deployment, lines_from, stored, wait_until_connected
from tests.support.daemons import BIN, run_waypost, wait_for
from tests.support.docs import code_blocks
from tests.support.needs import DATA, ROOT, program, shared_data, system_file
from tests.support.network import free_port, require_isolation

COMMANDS = ["rdsys-moat", "rdsys-https"]
# So that no test depends on which side of midnight it runs.
NO_ROTATION = {"num_periods": 1}


@pytest.fixture
def deployment(daemons, tmp_path):
    deployment = Deployment(daemons, tmp_path)
    for name in ("moat", "https"):
        deployment.configure(name, time_distribution=NO_ROTATION)
    return deployment


def sample(distributor):
    return [lines_from(distributor, f"10.{network}.0.1") for network in range(8)]


@pytest.mark.parametrize("command", COMMANDS)
def test_serves_through_an_outage_and_a_kill_and_keeps_no_secret_in_view(deployment, command):
    distributor = deployment.start(command)
    before = sample(distributor)
    assert all(before) and len(set(map(tuple, before))) > 1
    assert lines_from(distributor, "10.0.200.9") == before[0]
    assert lines_from(distributor, f"10.5.0.1, {VISITOR}") == lines_from(distributor)

    wait_for(stored(distributor, "pool.json").exists)
    deployment.backend.kill()
    wait_until_connected(distributor, False)
    assert sample(distributor) == before
    distributor.kill()
    distributor.start()
    assert sample(distributor) == before

    fingerprint = before[0][0].split()[2]
    (deployment.folder / "blocked").write_text(f"fingerprint {fingerprint} country-code ru\n")
    config = json.loads((deployment.folder / "config.json").read_text())
    config["backend"]["blocklist_file"] = str(deployment.folder / "blocked")
    (deployment.folder / "config.json").write_text(json.dumps(config))
    deployment.backend.start()
    wait_for(lambda: '["ru"]' in stored(distributor, "pool.json").read_text(), 60)
    distributor.stop()

    files = list(distributor.state_dir.iterdir())
    assert {stat.S_IMODE(path.stat().st_mode) for path in files} == {0o600}
    assert not any(VISITOR in path.read_text() for path in files)
    key = stored(distributor, "rotation-key").read_text().strip()
    for secret in (
        VISITOR,
        "198.51.100.",
        fingerprint,
        "cert=",
        key,
        *config["backend"]["api_tokens"].values(),
    ):
        assert secret not in distributor.log


@pytest.mark.parametrize("http", ["lean", "stock"])
def test_an_oversized_request_is_refused_in_each_distributors_own_form(deployment, http):
    moat, site = (deployment.start(command, "--http", http) for command in COMMANDS)
    refusal = moat.request("POST", "/moat/circumvention/settings", b" " * 20_000)
    assert (refusal.status, refusal.json()["errors"][0]["code"]) == (200, 413)
    refusal = site.request("GET", "/bridges", b" " * 20_000)
    assert refusal.status == 413 and b"<h1>" in refusal.body
    assert lines_from(moat) and lines_from(site)


def test_distributors_in_one_state_directory_keep_their_pools_apart(deployment, tmp_path):
    both = [deployment.start(command, state_dir=tmp_path / "state") for command in COMMANDS]
    before = list(map(sample, both))
    for daemon in (*both, deployment.backend):
        daemon.stop()
    for distributor in both:
        distributor.start()
    assert list(map(sample, both)) == before


def test_instances_agree_only_if_they_share_a_key(deployment):
    first = deployment.start("rdsys-moat")
    second = deployment.start("rdsys-moat", "--rotation-key-file", stored(first, "rotation-key"))
    assert sample(first) == sample(second) != sample(deployment.start("rdsys-moat"))


def test_a_forwarding_header_counts_only_behind_a_trusted_proxy(deployment, daemons):
    for trust_proxy, expected in {False: "errors", True: "settings"}.items():
        deployment.configure("moat", trust_proxy=trust_proxy)
        moat = daemons.start("rdsys-moat", *deployment.config)
        assert (
            expected
            in moat.request("GET", "/moat/circumvention/settings", None, {"x-forwarded-for": VISITOR}).json()
        )


def test_moat_reloads_all_its_files_or_none(deployment, tmp_path):
    moat = deployment.start("rdsys-moat")
    real = lines_from(moat)
    (tmp_path / "dummies").write_text("obfs4 192.0.2.9:443 cert=x\n")
    deployment.configure(
        "moat", shim_tokens={"a": "", "b": "sesame"}, dummy_bridges_file=str(tmp_path / "dummies")
    )
    (tmp_path / "circumvention.json").write_text('{"by": {"settings": [}}')
    moat.reload()
    assert "circumvention.json:1: not valid JSON" in moat.log
    assert lines_from(moat) == real
    (tmp_path / "circumvention.json").write_text(
        '{"by": {"settings": [{"bridges": {"type": "obsf4", "source": "bridgedb"}}]}}'
    )
    moat.reload()
    assert "'obsf4', which is not among moat's resources" in moat.log
    assert moat.request("GET", "/moat/circumvention/countries").json() == ["by"]
    assert lines_from(moat) == ["obfs4 192.0.2.9:443 cert=x"]
    assert lines_from(moat, headers={"shim-token": "sesame"}) == real


def test_the_page_reloads_its_schedule_and_translations(deployment, tmp_path):
    site = deployment.start("rdsys-https", "--translations", tmp_path)
    (tmp_path / "de.po").write_text('msgid "Get bridges"\nmsgstr "Brücken holen"\n')
    deployment.configure("https", time_distribution={"num_bridges_per_request": 4})
    site.reload()
    assert "Brücken holen" in site.request("GET", "/", None, {"accept-language": "de-AT"}).body.decode()
    assert len(lines_from(site)) == 4


def test_a_full_disk_stops_only_the_saving(deployment):
    def cap_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    moat = deployment.start("rdsys-moat", preexec_fn=cap_files)
    wait_for(lambda: "Cannot save" in moat.log)
    assert len(lines_from(moat)) == 3
    assert sorted(path.name for path in moat.state_dir.iterdir()) == [
        "rdsys-moat.lock",
        "rdsys-moat.rotation-key",
    ]


@pytest.mark.parametrize(
    ("command", "config", "complaint"),
    [
        ("rdsys-https", {"backend": {"api_tokens": {"https": ""}}}, "no token named https"),
        ("rdsys-https", {"distributors": {"https": {"resources": []}}}, "distributors.https.resources"),
        ("rdsys-moat", {"distributors": {"moat": {"circumvention_map": "lost.json"}}}, "lost.json: No such"),
        ("rdsys-moat", {}, "short.key: a rotation key needs 32"),
    ],
)
def test_a_mistake_at_start_is_one_line(tmp_path, command, config, complaint):
    (tmp_path / "a.json").write_text('{"backend": {"api_tokens": {"https": "a", "moat": "b"}}}')
    (tmp_path / "b.json").write_text(json.dumps(config))
    (tmp_path / "short.key").write_text("short\n")
    arguments = ["--config", "a.json", "--config", "b.json", "--state-dir", "state"]
    ended = run_waypost(
        command, *arguments, *([] if config else ["--rotation-key-file", "short.key"]), cwd=tmp_path
    )
    assert ended.returncode != 0
    assert complaint in ended.stderr and ended.stderr.count("\n") == 1


def test_the_go_projects_own_config(daemons, tmp_path):
    require_isolation()
    system_file("/usr/share/tor/geoip", "tor-geoipdb")
    upstream = shared_data("rdsys-upstream")
    for name in ("descriptors", "conf"):
        (tmp_path / name).symlink_to(upstream)
    no_outside_service = {
        "backend": {"bridgestrap_endpoint": "", "onbasca_endpoint": ""},
        "distributors": {"moat": {"builtin_bridges_url": ""}},
    }
    (tmp_path / "offline.json").write_text(json.dumps(no_outside_service))
    config = ["--config", upstream / "config.json", "--config", "offline.json"]
    daemons.start("rdsys", *config, "--listen", "127.0.0.1:7100", cwd=tmp_path)
    moat, site = (daemons.start(command, *config, cwd=tmp_path) for command in COMMANDS)
    for distributor in (moat, site):
        wait_until_connected(distributor)
        assert "#warn" not in distributor.log
    assert len(lines_from(site)) == 2
    expected = json.loads((upstream / "circumvention.json").read_text())
    assert moat.request("GET", "/moat/circumvention/map").json() == expected
    reply = moat.request("POST", "/meek/moat/circumvention/settings", {"country": "ru"}).json()
    assert [len(each["bridges"].get("bridge_strings", [])) for each in reply["settings"]] == [3, 0]


@pytest.mark.parametrize(
    ("command", "hosts"), [("rdsys-moat", "2 7 a 8 4 9 14 f 13 3"), ("rdsys-https", "12 18 17 19")]
)
def test_a_stored_state_directory_still_serves(daemons, tmp_path, command, hosts):
    require_isolation()
    state = shutil.copytree(DATA / "state" / command, tmp_path / "state")
    nobody = f"127.0.0.1:{free_port()}"
    section = {"time_distribution": {"num_periods": 1, "num_bridges_per_request": 100}}
    config = {
        "backend": {"api_tokens": {"https": "a", "moat": "b"}, "web_api": {"api_address": nobody}},
        "distributors": {"https": section, "moat": section | {"builtin_bridges_url": f"http://{nobody}/"}},
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    distributor = daemons.start(
        command, "--config", tmp_path / "config.json", "--trusted-hops", "1", state_dir=state
    )
    saved = json.loads(stored(distributor, "pool.json").read_text())["content"]
    lines = lines_from(distributor)
    assert set(lines) <= {bridge["line"] for bridge in saved}
    # The order comes from the stored key.
    assert [re.search(r"(\w+)]?:443", line)[1] for line in lines] == hosts.split()
    health = distributor.request("GET", "/healthz").json()
    assert (health["status"], health["bridges"]) == ("degraded", len(saved))
    if command == "rdsys-moat":
        assert list(distributor.request("GET", "/moat/circumvention/builtin").json()) == ["snowflake"]
        wait_for(
            lambda: distributor.request("GET", "/healthz").json().get("builtin_bridges") == "unreachable"
        )


@pytest.mark.parametrize(("command", "usual_port"), [("rdsys-moat", 7500), ("rdsys-https", 7200)])
def test_the_examples_in_the_manual_and_in_deploy(deployment, daemons, tmp_path, command, usual_port):
    program("curl")
    examples = ROOT / "deploy" / "examples"
    sample_config = (
        (examples / f"{command}.json").read_text().replace(f"/etc/waypost/{command}", str(examples))
    )
    (tmp_path / "sample.json").write_text(sample_config)
    backend = json.loads((tmp_path / "config.json").read_text())["backend"] | deployment.overrides["backend"]
    ours = {"backend": {key: backend[key] for key in ("api_tokens", "web_api")}}
    (tmp_path / "ours.json").write_text(json.dumps(ours))
    distributor = daemons.start(command, "--config", "sample.json", "--config", "ours.json", cwd=tmp_path)
    wait_until_connected(distributor)
    assert "unknown key" not in distributor.log and "not among" not in distributor.log
    programs = [["sh", "-ec", block] for block in code_blocks(command, "sh")]
    programs += [[BIN / "python", "-c", block] for block in code_blocks(command, "python")]
    assert programs
    for *runner, text in programs:
        ours = text.replace(f":{usual_port}", f":{distributor.port}")
        ended = subprocess.run([*runner, ours], capture_output=True, text=True, check=True)
        assert re.search(r"obfs4 \S+:443 [0-9A-F]{40} cert=", ended.stdout)
