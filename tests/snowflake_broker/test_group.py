"""Real brokers on a real Redis. `test_matching` has the rules that hold across them."""

import signal
import socket
from itertools import product

import pytest

from tests.snowflake_broker.running import (
    BRISK,
    BROKER,
    PATIENT,
    Crowd,
    answer,
    available,
    await_group,
    begin_offer,
    begin_poll,
    health,
    metrics,
    rendezvous,
)
from tests.snowflake_broker.support import NO_MATCH, NO_PROXIES, SUCCESS, figures
from tests.support.certificates import write_certificate
from tests.support.daemons import wait_for
from tests.support.network import free_port
from tests.support.redis import RedisServer


def start_pair(daemons, url, *arguments):
    brokers = [daemons.start(BROKER, "--redis", url, "--trusted-hops", "1", *arguments) for _ in range(2)]
    await_group(*brokers)
    return brokers


def test_any_request_may_land_anywhere_and_the_metrics_are_the_groups(daemons, redis):
    brokers = one, other = start_pair(daemons, redis.url, *PATIENT)
    routes = [(one, one, one), *product(brokers, repeat=3)]
    for number, route in enumerate(routes):
        rendezvous(*route, f"sid {number}", address=f"192.0.2.{number % 6}")

    def all_counted():
        documents = map(metrics, brokers)
        return {(each["snowflake-ips-total"], each["client-http-count"]) for each in documents} == {
            ("6", "16")
        }

    wait_for(all_counted)
    begin_poll(one, "waiting", address="192.0.2.0")
    wait_for(lambda: available(other) == 1)

    redis.kill()
    redis.start()
    wait_for(lambda: redis.call("KEYS", "*:lane:*") and len(redis.call("KEYS", "*:metrics:*:*:*")) == 2)
    wait_for(all_counted, what="the brokers to restore what Redis lost")


def test_every_instance_publishes_the_same_finished_documents(daemons, redis, tmp_path):
    logs = [tmp_path / "one.log", tmp_path / "other.log"]
    options = ("--redis", redis.url, *PATIENT, "--metrics-interval", "2", "--trusted-hops", "1")
    one, other = (daemons.start(BROKER, *options, "--metrics-log", log) for log in logs)

    def documents(log):
        return set(log.read_text().split("snowflake-stats-end")[1:])

    def has_both_polls(document):
        return figures("end" + document)["snowflake-ips-total"] == "2"

    def agreed():
        """Goes on polling, since any one pair of polls may fall either side of an interval's end."""
        rendezvous(one, other, one, "sid", address="192.0.2.1")
        rendezvous(other, one, one, "sid", address="192.0.2.2")
        return any(map(has_both_polls, documents(logs[0]) & documents(logs[1])))

    await_group(one, other)
    wait_for(agreed, 60)


def test_redis_keeps_no_address_and_no_sdp(daemons, tmp_path):
    """Not in its keys, in the slow log of every command, or in its append-only file."""
    recording = ("--appendonly", "yes", "--slowlog-log-slower-than", "0", "--slowlog-max-len", "100000")
    with RedisServer(tmp_path, *recording) as redis:
        one, other = start_pair(daemons, redis.url, *PATIENT)
        poll = begin_poll(one, "the sid", address="192.0.2.77")
        client = begin_offer(other, "secret offer", address="198.51.100.77")
        poll.result()
        midway = redis.contents()
        assert answer(one, "the sid", "secret answer") == SUCCESS and "answer" in client.result()
        wait_for(lambda: metrics(other)["snowflake-ips-total"] == "1")
        after = redis.contents()
        assert [key for key in after if b":sid:" in key or b":client:" in key] == []
        wait_for(
            lambda: all(redis.call("PTTL", key) != -1 for key in after), what="every key to have an expiry"
        )
        entries = [word for entry in redis.call("SLOWLOG", "GET", -1) for word in entry[3]]
        values = [word for key, value in [*midway.items(), *after.items()] for word in (key, *value)]
        journal = [path.read_bytes() for path in tmp_path.rglob("*.aof")]
    secrets = [b"secret", b"192.0.2.77", b"198.51.100.77", socket.inet_aton("192.0.2.77")]
    for kept in map(b"\n".join, (values, entries, journal)):
        assert b"the sid" in kept
        assert [secret for secret in secrets if secret in kept] == []


def test_the_proxies_of_a_frozen_or_dead_instance_get_no_clients(daemons, redis):
    one, other = start_pair(daemons, redis.url, *PATIENT)
    poll = begin_poll(one, "frozen")
    one.process.send_signal(signal.SIGSTOP)
    try:
        assert max(redis.call("PTTL", key) for key in redis.call("KEYS", "*:alive:*")) <= 2000
        wait_for(lambda: len(redis.call("KEYS", "*:alive:*")) == 1)
        assert begin_offer(other).result() == NO_PROXIES
    finally:
        one.process.send_signal(signal.SIGCONT)
    wait_for(lambda: redis.call("KEYS", "*:lane:*"), what="the thawed instance to enrol its proxy again")
    client = begin_offer(other)
    assert poll.result()["Status"] == "client match"
    assert answer(other, "frozen") == SUCCESS and "answer" in client.result()

    begin_poll(one, "dead")
    one.kill()
    wait_for(lambda: len(redis.call("PUBSUB", "CHANNELS")) == 1, what="Redis to see the connection close")
    assert begin_offer(other).result() == NO_PROXIES


def test_a_client_on_an_instance_that_is_stopping_still_gets_its_answer(daemons, redis):
    one, other = start_pair(daemons, redis.url, *PATIENT)
    idle, poll, client = begin_poll(one, "idle", NAT="strict"), begin_poll(other, "sid"), begin_offer(one)
    poll.result()
    one.process.terminate()
    assert idle.result() == NO_MATCH
    assert answer(other, "sid") == SUCCESS and "answer" in client.result()
    one.process.wait(15)


def test_without_redis_a_broker_matches_locally_and_says_so(daemons, tmp_path):
    redis = RedisServer(tmp_path)
    broker = daemons.start(BROKER, "--redis", redis.url, *PATIENT)
    rendezvous(broker, broker, broker, "before it has ever come")
    assert health(broker)["status"] == "degraded"
    with redis:
        await_group(broker)
        poll = begin_poll(broker, "sid")
        redis.process.send_signal(signal.SIGSTOP)
        client = begin_offer(broker)
        assert poll.result()["Status"] == "client match"
        assert health(broker)["redis"] == "away, so matching is local: it stopped answering"
        redis.process.send_signal(signal.SIGCONT)
        await_group(broker)
        assert answer(broker, "sid") == SUCCESS and "answer" in client.result()
    assert broker.log.count("Redis is away: cannot connect") == 1 and "Starting factory" not in broker.log


def test_under_load_no_death_crosses_an_answer_and_service_resumes(daemons, redis):
    one, other = start_pair(daemons, redis.url, *BRISK)
    with Crowd(one, other) as crowd:
        crowd.await_matches(one, other)
        one.kill()
        crowd.await_matches(other, other)
        one.start()
        crowd.await_matches(other, one)
        redis.kill()
        wait_for(lambda: health(one)["status"] == health(other)["status"] == "degraded")
        rest = len(crowd.matches)
        wait_for(lambda: len(crowd.matches) > rest + 3, 60, "local matches")
        redis.start()
        crowd.await_matches(one, other)
    await_group(one, other)


def test_a_password_a_user_and_a_unix_socket(daemons, tmp_path):
    acl = ("--user", "waypost", "on", ">hush/2", "~waypost:*", "&waypost:*", "+@all", "-@admin")
    with RedisServer(tmp_path, "--unixsocket", "redis.sock", *acl, password="hush1") as redis:
        (url_file := tmp_path / "url").write_text(
            f"# Redis\r\nunix://waypost:hush%2F2@{tmp_path}/redis.sock?db=3\r\n", "utf-16"
        )
        one = daemons.start(BROKER, "--redis-file", url_file, *PATIENT)
        other, wrong = (
            daemons.start(BROKER, "--redis", f"redis://:{password}@127.0.0.1:{redis.port}/3", *PATIENT)
            for password in ("hush1", "hush3")
        )
        await_group(one, other)
        rendezvous(one, other, one, "sid")
        assert redis.contents() == {}
        wait_for(lambda: health(wrong)["redis"].endswith("it refused the password"))
    assert "hush" not in one.log + other.log + wrong.log


@pytest.fixture
def tls_redis(tmp_path):
    """It wants its own certificate from clients too. Yields the URL, and that of a client with no trust."""
    cert, key, _ = write_certificate(tmp_path)
    port = free_port()
    files = ("--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
    with RedisServer(tmp_path, "--tls-port", port, *files, password="hush"):
        untrusting = f"rediss://:hush@127.0.0.1:{port}?ssl_certfile={cert}&ssl_keyfile={key}"
        yield f"{untrusting}&ssl_ca_certs={cert}", untrusting


def test_tls(daemons, tls_redis):
    trusting, untrusting = tls_redis
    one, other = start_pair(daemons, trusting, *PATIENT)
    rendezvous(one, other, one, "sid")
    stranger = daemons.start(BROKER, "--redis", untrusting, *PATIENT)
    wait_for(lambda: "certificate verify failed" in health(stranger)["redis"])
