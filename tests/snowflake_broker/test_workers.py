"""``--workers``, with real processes."""

import json
import os
import re
import signal
import socket

import pytest

from snowflake_broker.bridges import DEFAULT_BRIDGE
from tests.snowflake_broker.running import (
    BRISK,
    BROKER,
    PATIENT,
    Crowd,
    answer,
    available,
    begin_offer,
    begin_poll,
    rendezvous,
)
from tests.snowflake_broker.support import NO_MATCH, SUCCESS
from tests.support.daemons import run_waypost, wait_for
from tests.support.processes import descendants, is_running


def start(daemons, redis, *arguments):
    broker = daemons.start(BROKER, "--redis", redis.url, "--workers", "2", *arguments)
    wait_for(lambda: len(redis.call("KEYS", "*:alive:*")) == 2)
    return broker


def scraped_workers(broker):
    page = broker.request("GET", "/prometheus").body.decode()
    return re.findall(r'^waypost_healthy\{worker="(\d+)"\} 1', page, re.MULTILINE)


def test_each_worker_serves_and_one_that_dies_is_replaced(daemons, redis):
    broker = start(daemons, redis, *BRISK)
    originals = set(descendants(broker.process.pid))
    assert len(originals) == 2
    with Crowd(broker) as crowd:
        for worker in originals:
            wait_for(lambda: scraped_workers(broker) == ["1", "2"])
            os.kill(worker, signal.SIGKILL)
            wait_for(lambda worker=worker: not is_running(worker))
            crowd.await_matches(broker, broker)
    wait_for(lambda: scraped_workers(broker) == ["1", "2"])
    assert broker.log.count("got signal 9, and restarts") == 2
    assert len(set(descendants(broker.process.pid)) - originals) == 2


def test_sighup_and_sigterm_reach_every_worker(daemons, redis, tmp_path):
    def write_bridges(host):
        entry = {"webSocketAddress": f"wss://{host}/", "fingerprint": DEFAULT_BRIDGE.fingerprint}
        (tmp_path / "bridges").write_text(json.dumps(entry))

    write_bridges("old.example")
    broker = start(daemons, redis, *PATIENT, "--bridge-list-path", tmp_path / "bridges")
    workers = list(descendants(broker.process.pid))
    rendezvous(broker, broker, broker, "first")
    write_bridges("new.example")
    broker.reload()
    for number in range(6):
        poll, client = begin_poll(broker, f"sid {number}"), begin_offer(broker)
        assert poll.result()["RelayURL"] == "wss://new.example/"
        assert answer(broker, f"sid {number}") == SUCCESS and "answer" in client.result()
    (tmp_path / "bridges").write_text("{")
    broker.reload()
    assert sorted(re.findall(r"Worker (\d): Not reloaded", broker.log)) == ["1", "2"]

    polls = [begin_poll(broker, f"idle {number}") for number in range(6)]
    wait_for(lambda: available(broker) == 6)
    assert broker.stop() in (0, -signal.SIGTERM)
    assert [poll.result() for poll in polls] == [NO_MATCH] * 6
    assert not any(map(is_running, workers))
    assert re.findall(r"#error\] (?!Worker \d: Not reloaded).*", broker.log) == []


def test_workers_do_not_outlive_their_supervisor(daemons, redis):
    broker = start(daemons, redis, *PATIENT)
    workers, poll = list(descendants(broker.process.pid)), begin_poll(broker, "sid")
    broker.kill()
    assert poll.result() == NO_MATCH
    wait_for(lambda: not any(map(is_running, workers)))
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", broker.port))


def test_a_worker_that_cannot_start_ends_them_all_with_its_reason(redis, tmp_path):
    options = ("--listen", "127.0.0.1:0", "--state-dir", tmp_path, "--disable-geoip", "--redis", redis.url)
    result = run_waypost(BROKER, *options, "--workers", "2", "--metrics-log", "/nonexistent/log")
    assert result.returncode == 1
    assert result.stderr == "snowflake-broker: /nonexistent/log: No such file or directory\n"
