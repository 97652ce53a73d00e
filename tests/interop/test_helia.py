"""Helia's client against the real daemon, with keys and signatures from js-libp2p."""

import json
import random
import subprocess
import time
from pathlib import Path

import pytest

from routing.ipfs import PeerKey, file_cid, sign_record
from tests.routing.ipfs.samples import IPNS, QUIC, TCP, WSS, cid
from tests.support.daemons import Daemons
from tests.support.needs import lacking, program

PROJECT = Path(__file__).with_name("helia")

pytestmark = pytest.mark.xdist_group("helia")


class JavaScriptError(Exception):
    pass


@pytest.fixture(scope="module")
def js():
    """Calls a function of helia/commands.js."""
    command = [program("node", "nodejs"), "main.js"]
    if not (PROJECT / "node_modules" / "@helia").is_dir():
        lacking("Helia's client is missing: run npm install in tests/interop/helia")
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=PROJECT, stdin=pipe, stdout=pipe, text=True) as node:

        def call(*words):
            print(json.dumps(words), file=node.stdin, flush=True)
            reply = json.loads(node.stdout.readline())
            if "error" in reply:
                raise JavaScriptError(reply["error"])
            return reply.get("result")

        yield call
        node.kill()


@pytest.fixture(scope="module")
def router(tmp_path_factory):
    with Daemons(tmp_path_factory.mktemp("router")) as daemons:
        yield daemons.start("delegated-routing")


@pytest.mark.parametrize("form", ["draft", "boxo"])
@pytest.mark.parametrize("kind", ["Ed25519", "secp256k1"])
def test_helia_finds_what_libp2p_signed(js, router, kind, form):
    key, content = js("newKey", kind), cid(f"{kind} {form}")
    peer = js("peerId", key)
    fields = {"Keys": [content], "Addrs": [TCP, QUIC, WSS], "Note": {"größe": [1]}}
    assert js("provide", router.url, key, form, fields) == 200
    for command, name in (("getProviders", content), ("getPeers", peer)):
        [found] = js(command, router.url, name)
        assert (found["ID"], found["Addrs"], found["Note"]) == (peer, fields["Addrs"], fields["Note"])
        assert "transport-bitswap" in found["Protocols"]
        filters = {"filterAddrs": ["tcp", "!ws"], "filterProtocols": ["unknown", "transport-bitswap"]}
        assert [each["Addrs"] for each in js(command, router.url, name, filters)] == [[TCP]]
        assert js(command, router.url, name, {"filterProtocols": ["transport-ipfs-gateway-http"]}) == []


@pytest.mark.parametrize("kind", ["Ed25519", "secp256k1"])
def test_a_signature_by_another_key_is_refused(js, router, kind):
    fields = {"Keys": [cid("forged")], "ID": js("peerId", js("newKey", kind))}
    assert js("provide", router.url, js("newKey", kind), "boxo", fields) == 403
    assert js("getProviders", router.url, cid("forged")) == []


def test_helia_reads_a_stream_of_more_than_a_page(js, router):
    keys = [js("newKey", "Ed25519") for _ in range(120)]
    for key in keys:
        js("provide", router.url, key, "boxo", {"Keys": [cid("popular")], "Addrs": [TCP]})
    found = js("getProviders", router.url, cid("popular"))
    assert sorted(each["ID"] for each in found) == sorted(js("peerId", key) for key in keys)


@pytest.mark.parametrize("with_v1", [True, False])
@pytest.mark.parametrize("kind", ["Ed25519", "secp256k1", "RSA"])
def test_helia_puts_and_gets_ipns_records(js, router, kind, with_v1):
    key = js("newKey", kind)
    peer = js("peerId", key)
    with pytest.raises(JavaScriptError, match="NotFoundError"):
        js("getIPNS", router.url, peer)
    for sequence in (1, 3, 2):
        js("putIPNS", router.url, key, f"/ipfs/{cid(sequence)}", sequence, with_v1)
    assert js("getIPNS", router.url, peer) == [f"/ipfs/{cid(3)}", 3]


@pytest.mark.parametrize(("ours", "theirs"), [("ed25519", "Ed25519"), ("secp256k1", "secp256k1")])
def test_libp2p_takes_our_keys_and_ipns_records(js, router, ours, theirs):
    imported = js("newKey", theirs)
    assert PeerKey.from_text(imported).peer_id == js("peerId", imported)
    key = PeerKey.generate(ours)
    assert js("peerId", key.to_text()) == key.peer_id
    # Half of all secp256k1 signatures need their s lowered.
    for sequence in range(12):
        record = sign_record(key, f"/ipfs/{cid(0)}", sequence=sequence, expires=time.time() + 3600)
        router.request("PUT", f"/routing/v1/ipns/{key.ipns_name}", record, {"content-type": IPNS})
        assert js("getIPNS", router.url, key.peer_id) == [f"/ipfs/{cid(0)}", sequence]


@pytest.mark.parametrize("size", [0, 11, 2**20, 2**20 + 1, 3 * 2**20 + 5])
def test_a_file_gets_the_cid_that_the_unixfs_importer_gives_it(js, tmp_path, size):
    path = tmp_path / "file"
    path.write_bytes(random.Random(size).randbytes(size))
    with path.open("rb") as file:
        assert file_cid(file) == js("fileCid", str(path))
