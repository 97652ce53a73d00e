"""Tokens, and the nonces in them."""

import re

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred, gatherResults
from twisted.internet.task import Clock

from daemonkit.storage import MemoryDatabase
from routing.invariant import InvalidToken, Receipt, Token, TokenVerifier
from routing.invariant.nonces import Nonces
from routing.invariant.store import SCHEMA, Store
from routing.invariant.tokens import Identity
from tests.routing.invariant.world import ALICE, BOB
from tests.support.docs import code_blocks

BROKER = Identity(bytes(32))
SALT = BROKER.salt(bytes.fromhex(ALICE)).hex()
TOKEN = BROKER.sign(bytes.fromhex(ALICE), Token(7, 5000))
VERIFIER = TokenVerifier(ALICE, Receipt(BROKER.id, SALT, 7))


def test_the_documented_vector_follows_the_documented_layout():
    (block,) = (text for text in code_blocks("invariant-broker", "text") if text.startswith("private key"))
    vector = dict(re.split(r"  +", line) for line in re.sub(r"\n +", "", block).splitlines())
    seed, broker, server, salt, token = (
        bytes.fromhex(vector[name]) for name in ("private key", "broker id", "server id", "salt", "token")
    )
    content = Token(int(vector["nonce"]), int(vector["expiry"]))
    assert token[:16] == content.nonce.to_bytes(8, "big") + content.expiry.to_bytes(8, "big")
    Ed25519PublicKey.from_public_bytes(broker).verify(
        token[16:], b"invariant-token-1" + token[:16] + server + salt
    )
    assert Identity(seed).sign(server, content) == token.hex()


def test_a_token_may_be_used_again_until_it_expires():
    assert VERIFIER.verify(TOKEN, 4.9) == VERIFIER.verify(TOKEN.upper().encode(), 4.9) == (7, 5000)
    for now in (5, None):
        with pytest.raises(InvalidToken, match="expired"):
            VERIFIER.verify(TOKEN, now)


@pytest.mark.parametrize(
    ("server_id", "receipt", "cause"),
    [
        (BOB, Receipt(BROKER.id, SALT, 7), "not signed"),
        (ALICE, Receipt(Identity(bytes(range(32))).id, SALT, 7), "not signed"),
        (ALICE, Receipt(BROKER.id, "00" * 16, 7), "not signed"),
        (ALICE, Receipt(BROKER.id, SALT, 8), "older than"),
    ],
)
def test_a_token_is_for_one_registration(server_id, receipt, cause):
    with pytest.raises(InvalidToken, match=cause):
        TokenVerifier(server_id, receipt).verify(TOKEN, 0)


def test_every_digit_is_signed():
    for index, digit in enumerate(TOKEN):
        with pytest.raises(InvalidToken):
            VERIFIER.verify(f"{TOKEN[:index]}{int(digit, 16) ^ 1:x}{TOKEN[index + 1 :]}", 0)


@settings(derandomize=True, deadline=None, database=None)
@given(st.none() | st.text() | st.binary() | st.binary(min_size=80, max_size=80).map(bytes.hex))
def test_anything_else_is_an_invalid_token(token):
    with pytest.raises(InvalidToken):
        VERIFIER.verify(token, 0)


async def nonces_on(database, clock):
    store = Store(database, 1)
    return await store.seed(), Nonces(clock, store, shared=database.shared)


@ensureDeferred
async def test_nonces_grow_across_restarts_with_the_clock_set_back(engine):
    seen, seeds = [], set()
    for now in (1000, 0, 0):
        clock = Clock()
        clock.advance(now)
        seed, nonces = await nonces_on(engine.open(SCHEMA), clock)
        seeds.add(seed)
        seen += await gatherResults([nonces.take() for _ in range(50)])
    assert (len(seeds), seen) == (1, sorted(set(seen)))


@pytest.mark.parametrize("engine", ["postgres"], indirect=True)
@ensureDeferred
async def test_instances_that_start_together_share_a_key_and_one_rising_sequence(engine):
    starting = [Deferred.fromCoroutine(nonces_on(engine.open(SCHEMA), Clock())) for _ in range(3)]
    seeds, instances = zip(*await gatherResults(starting), strict=True)
    in_turn = [await nonces.take() for nonces in instances * 10]
    at_once = await gatherResults([nonces.take() for nonces in instances * 100])
    assert (len(set(seeds)), in_turn + sorted(at_once)) == (1, list(range(1, 331)))


@ensureDeferred
async def test_nonces_grow_after_an_old_state_is_restored_and_stay_exact_in_javascript():
    seen = []
    for now in (1_800_000_000, 1_800_000_060, 10**11):
        clock = Clock()
        clock.advance(now)
        _, nonces = await nonces_on(MemoryDatabase(SCHEMA), clock)
        seen.append(await nonces.take())
    assert seen[0] < seen[1] < seen[2] < 2**53
