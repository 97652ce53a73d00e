import codecs
import json

import pytest

from routing.ipfs import PeerKey
from tests.routing.ipfs.live import ROUTER, found
from tests.routing.ipfs.samples import CID, QUIC, TCP, cid, peer_key, read_record
from tests.support import network
from tests.support.daemons import Daemons, run_waypost
from waypost.cli import main

HELLO_WORLD = "bafkreifzjut3te2nhyekklss27nh3k72ysco7y32koao5eei66wof36n5e"


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    directory = tmp_path_factory.mktemp("router")
    (directory / "token").write_text("secret")
    with Daemons(directory) as daemons:
        yield daemons.start(ROUTER, "--max-records", "10", "--write-token-file", directory / "token")


def test_a_newcomer_announces_a_file_and_finds_it(router, tmp_path):
    file, key_file = tmp_path / "a file", tmp_path / "new" / "key"
    file.write_text("hello world")
    options = ["--router", router.url, "--key", key_file, "--addr", TCP, "--addr", QUIC, "--ttl", "90m"]
    provided = run_waypost("provide", file, *options, f"ipfs://{CID}")
    peer = PeerKey.from_text(key_file.read_text().strip()).peer_id
    assert provided.stdout.split() == [HELLO_WORLD, CID]
    assert provided.stderr.endswith(f"Announced as {peer} for 90m\n")
    assert (key_file.stat().st_mode & 0o777, list(key_file.parent.iterdir())) == (0o600, [key_file])
    result = run_waypost("find", "--router", router.url, "-", "--filter-addrs", "!tcp", input="hello world")
    assert (result.returncode, result.stdout) == (0, f"{peer}  transport-bitswap\n    {QUIC}\n")
    result = run_waypost("find", "--router", router.url, CID, "--filter-protocols", "other")
    assert (result.returncode, result.stdout, "no matching record" in result.stderr) == (1, "", True)


def test_a_key_as_people_save_it_and_the_drafts_form(router, tmp_path):
    key, key_file = peer_key(1), tmp_path / "key"
    key_file.write_bytes(codecs.BOM_UTF16_LE + f"# mine\r\n {key.to_text()} \r\n\r\n".encode("utf-16-le"))
    provided = run_waypost("provide", "--router", router.url, "--key", key_file, "--draft", cid("draft"))
    assert "for 24h, with no address" in provided.stderr
    assert found(router, cid("draft")) == [read_record(key, [])]


def test_a_record_sends_no_control_codes_to_the_terminal(router):
    record = {"Protocol": "\x1b[2J", "ID": peer_key(2).peer_id, "Addrs": ["\x9b2J"]}
    body = {"Keys": [cid("odd")], "Providers": [record]}
    router.request("PUT", "/routing/v1/providers", body, {"authorization": "Bearer secret"})
    find = ["find", "--router", router.url, "--peer", record["ID"]]
    assert run_waypost(*find).stdout.split() == [record["ID"], r'"\u001b[2J"', r'"\u009b2J"']
    printed = run_waypost(*find, "--json").stdout
    assert printed.strip().isprintable() and json.loads(printed) == record


def test_a_refusal_and_an_absent_router_give_one_line(router, tmp_path):
    network.require_isolation()
    for arguments, cause in [
        (
            ["provide", "--router", router.url, "--key", tmp_path / "key", *map(cid, range(11))],
            "store is full",
        ),
        (["find", "--router", router.url, "--peer", "me"], "'me' is not a peer id"),
        (["find", CID], "Start one with `waypost delegated-routing`"),
    ]:
        result = run_waypost(*arguments)
        assert (result.returncode, result.stdout) == (1, "")
        assert cause in result.stderr.splitlines()[-1] and "Traceback" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["find", "missing.txt"], "'missing.txt' is neither a file nor a CID"),
        (["find", "."], "Is a directory"),
        (["find", CID, "--router", "127.0.0.1:8190"], "--router: expected a router's URL"),
        (["provide", CID, "--key", "bad.key"], "bad.key: expected an Ed25519 or secp256k1 private key"),
        (["provide", CID, "--key", "bad.key/key"], "cannot make the key"),
        (["provide", CID, "--addr", "192.0.2.1:4001"], "is not a multiaddr"),
        (["provide", CID, "--addr", "/ip4/0.0.0.0/tcp/1"], "unspecified address"),
        (["provide", CID, "--ttl", "soon"], "expected a duration"),
    ],
)
def test_a_mistake_is_named_before_anything_is_sent(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.key").write_text("hush")
    with pytest.raises(SystemExit) as stopped:
        main(arguments)
    message = str(stopped.value) + capsys.readouterr().err
    assert cause in message and "hush" not in message
    assert (tmp_path / "bad.key").read_text() == "hush"
