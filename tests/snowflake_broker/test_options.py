import sys

import pytest

from daemonkit.errors import UserError
from snowflake_broker import tap
from snowflake_broker.group.url import RedisAddress, parse_redis_url
from tests.snowflake_broker.running import BROKER
from tests.support.daemons import run_waypost


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--acme-hostnames example.org", "no ACME client"),
        ("-acme-email=me@example.org", "no ACME client"),
        ("--broker-sqs-name queue", "no SQS"),
        ("--ip-count-log counts", "no address count logs"),
        ("--disable-tls --cert cert.pem", "not both"),
        ("--redis redis://:hush@a --redis-file file", "not both"),
        ("--workers 2", "needs --redis"),
        ("--workers 0", "1 or more"),
        ("--workers 999 --redis redis://:hush@a", "at most 256"),
        ("--client-timeout 5s", "--client-timeout: expected a number of seconds"),
        ("--proxy-timeout 1e99", "--proxy-timeout: expected at most"),
        ("--metrics-interval 0.5", "1 second or more"),
        ("--addr 8080", "expected HOST:PORT"),
    ],
)
def test_a_bad_option_gives_one_line(arguments, cause):
    with pytest.raises(SystemExit, match=f"^snowflake-broker: .*{cause}.*$") as refusal:
        tap.Options().parseOptions(arguments.split())
    assert "hush" not in str(refusal.value)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--bridge-list-path /nonexistent", "/nonexistent: No such file"),
        ("--metrics-log /nonexistent/log", "/nonexistent/log: No such file"),
        ("--redis redis://:hush@127.0.0.1:port --workers 2", "bad Redis URL"),
    ],
)
def test_a_bad_file_or_url_gives_one_line(tmp_path, arguments, cause):
    result = run_waypost(BROKER, "--state-dir", tmp_path, "--disable-geoip", *arguments.split())
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert cause in result.stderr and "hush" not in result.stderr


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "hiredis", None)
    with pytest.raises(UserError, match=r'pip install "\.\[redis\]"'):
        tap._redis_address({"redis": "redis://127.0.0.1", "redis-file": None})


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("redis://cache", RedisAddress("cache", 6379)),
        (" REDIS://[::1]:7000/3 ", RedisAddress("::1", 7000, 3)),
        ("redis://me:p%40ss%2F@cache/?db=2", RedisAddress("cache", 6379, 2, "me", "p@ss/")),
        ("redis://hush@cache", RedisAddress("cache", 6379, password="hush")),
        ("unix://:hush@/run/redis.sock?db=1", RedisAddress("/run/redis.sock", None, 1, password="hush")),
    ],
)
def test_redis_urls(url, expected):
    assert parse_redis_url(url) == expected


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("cache:6379", "expected redis://"),
        ("redis://:hu/sh@cache", "expected redis://"),
        ("redis://me:12#sh@cache", "%23"),
        ("redis://cache/first", "must be a number"),
        ("redis://cache?ssl_ca_certs=ca.pem", "with rediss://"),
        ("rediss://cache?ssl_cert_reqs=none", "the only parameters"),
        ("rediss://cache?ssl_ca_certs=/dev/null", "no PEM certificate"),
        ("rediss://cache?ssl_certfile=/dev/null", "certificate and its key"),
    ],
)
def test_bad_redis_urls(url, cause):
    with pytest.raises(UserError, match=cause):
        parse_redis_url(url)
