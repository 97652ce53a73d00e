import pytest

from routing.ipfs.multiaddr import Reach
from tests.routing.ipfs.rig import WITH_TOKEN, Rig
from tests.routing.ipfs.samples import CID, GRAPHSYNC, QUIC, TCP, WSS, peer_key

RELAYED = f"/ip4/192.0.2.9/tcp/1/p2p/{peer_key(9).peer_id}/p2p-circuit"
OLD_WSS = "/dns4/old.example.org/tcp/443/wss"
PLAIN_WS = "/ip4/192.0.2.1/tcp/80/ws"
EVERYTHING = {
    "node": [TCP, QUIC, WSS],
    "browser": [RELAYED, OLD_WSS, PLAIN_WS],
    "silent": [],
    "deal": None,
    "vague": [TCP],
}


def only(*names):
    return {name: EVERYTHING[name] for name in names}


@pytest.fixture(scope="module")
def filled():
    rig = Rig()
    for number, name in enumerate(["node", "browser", "silent"]):
        rig.announce(peer_key(number), Addrs=EVERYTHING[name], Name=name)
    vague = {"Schema": "peer", "ID": peer_key(4).peer_id, "Addrs": [TCP], "Name": "vague"}
    rig.write(GRAPHSYNC | {"Name": "deal"}, vague, keys=[CID], headers=WITH_TOKEN)
    return rig


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("transfer=&filter-addrs=,&other=1", EVERYTHING),
        ("transfer=bitswap", only("node", "browser", "silent")),
        ("transfer=transport-bitswap", only("node", "browser", "silent")),
        ("transfer=filecoin-graphsync-v1,other", only("deal")),
        ("transfer=other&transfer=transport-graphsync-filecoinv1", only("deal")),
        ("transfer=unknown,BITSWAP", {}),
        ("filter-protocols=BITSWAP", only("node", "browser", "silent")),
        ("filter-protocols=Unknown%2Ctransport-graphsync-filecoinv1", only("deal", "vague")),
        ("transport=460", {"node": [QUIC]}),
        ("transport=460,478", {"node": [QUIC, WSS], "browser": [OLD_WSS]}),
        ("transport=461", {}),
        ("filter-addrs=QUIC,wss", {"node": [QUIC], "browser": [OLD_WSS]}),
        ("filter-addrs=quic,unknown", {"node": [QUIC]} | only("silent", "deal")),
        ("filter-addrs=!tcp", {"node": [QUIC]}),
        ("filter-addrs=ip4,%21P2P-circuit,!udp", {"node": [TCP], "browser": [PLAIN_WS], "vague": [TCP]}),
        ("transfer=bitswap&transport=6&filter-addrs=!dns4,!ws", {"node": [TCP], "browser": [RELAYED]}),
    ],
)
def test_filters_on_every_kind_of_lookup(filled, query, expected):
    def by_name(records):
        return {record["Name"]: record.get("Addrs") for record in records}

    assert by_name(filled.providers(query)) == by_name(filled.streamed(query)) == expected
    assert by_name(record for page in filled.pages(f"{query}&pageLimit=1") for record in page) == expected
    peers = by_name(record for number in range(5) for record in filled.peers(peer_key(number).peer_id, query))
    assert peers == {name: addresses for name, addresses in expected.items() if name != "deal"}


def test_unspecified_addresses_are_always_dropped_and_private_ones_when_public(rig):
    unspecified = ["/ip4/0.0.0.0/tcp/1", "/ip6/::/udp/1/quic-v1", "/ip6/::ffff:0.0.0.0/tcp/1"]
    private = [f"/ip4/{host}/tcp/1" for host in ("127.0.0.1", "10.0.0.1", "100.64.0.1", "169.254.0.1")]
    private += ["/ip6/fd00::1", "/ip6zone/x/ip6/fe80::1", "/ip6/::ffff:10.0.0.1", "/unix/run/ipfs.sock"]
    private += ["/dns/localhost/tcp/1", "/dns4/NAS.local./tcp/1", "/dns4/192.168.0.1/tcp/1", "/IP4/10.0.0.1"]
    public = [WSS, "/ip4/1.2.3.4/udp/1/a-future-protocol", "/ip6/2600::1/tcp/1"]
    addresses = unspecified + private + public
    for reach, kept in ((Reach.PRIVATE, private + public), (Reach.PUBLIC, public)):
        rig.start(reach=reach)
        rig.pump(1)
        unsigned = GRAPHSYNC | {"ID": "miner", "Addrs": addresses}
        rig.write(rig.signed(peer_key(1), Addrs=addresses), unsigned, keys=[CID], headers=WITH_TOKEN)
        assert [record["Addrs"] for record in rig.providers()] == [kept, kept]
