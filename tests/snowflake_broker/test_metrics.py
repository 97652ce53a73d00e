import re
from ipaddress import IPv4Address

import pytest
from prometheus_client.parser import text_string_to_metric_families
from twisted.internet.defer import execute, fail
from twisted.internet.task import Clock

from daemonkit.geoip import GeoIP
from snowflake_broker import amp
from snowflake_broker.metrics import tally
from snowflake_broker.metrics.archive import append_once
from snowflake_broker.metrics.sketch import Sketch, position
from tests.snowflake_broker.memory import MemoryBroker
from tests.snowflake_broker.support import answer_body, figures, offer_body, poll_body
from tests.support.geoip import write_tor_geoip

DAY = 86400
# Only an address that looks public can stand for an AMP client. Nothing connects to these.
COUNTRIES = {"192.0.2.0/24": "IT", "198.51.100.0/24": "DE", "2001:db8::/32": "IR", "44.0.0.0/8": "TM"}


@pytest.fixture
def broker(tmp_path):
    return MemoryBroker(geoip=GeoIP([write_tor_geoip(tmp_path / "geoip", COUNTRIES)]))


def visit(broker, address, **fields):
    broker.post("/proxy", poll_body("sid", **fields), address=address).hang_up()


def not_zero(broker):
    return {line: value for line, value in list(broker.metrics().items())[1:] if value not in ("", "0")}


def restarted(broker, **options):
    broker.intervals.stopService()
    return MemoryBroker(clock=broker.clock, database=broker.database, **options)


def test_the_specifications_lines_come_first_and_in_order(broker):
    broker.clock.advance(90)
    assert broker.text("/metrics").startswith(
        "snowflake-stats-end 1970-01-01 00:01:30 (90 s)\nsnowflake-ips \nsnowflake-ips-total 0\n"
        "snowflake-ips-standalone 0\nsnowflake-ips-badge 0\nsnowflake-ips-webext 0\n"
        "snowflake-idle-count 0\nclient-denied-count 0\nclient-snowflake-match-count 0\n"
    )


def test_each_address_counts_once_in_each_of_its_lines(broker):
    for _ in range(2):
        visit(broker, "192.0.2.1", Type="webext", NAT="restricted")
        visit(broker, "::ffff:192.0.2.1", Type="badge", NAT="restricted")
        visit(broker, "192.0.2.2", Type="webext", NAT="open")
        visit(broker, "2001:db8::1", Type="iptproxy", NAT=None)
        visit(broker, "203.0.113.1", Type="toaster", NAT="open", AcceptedRelayPattern="$")
    assert not_zero(broker) == {
        "snowflake-ips": "IT=2,??=1,IR=1",
        "snowflake-ips-total": "4",
        "snowflake-ips-webext": "2",
        "snowflake-ips-badge": "1",
        "snowflake-ips-iptproxy": "1",
        "snowflake-ips-nat-restricted": "1",
        "snowflake-ips-nat-open": "2",
        "snowflake-ips-nat-unknown": "1",
        "snowflake-proxy-poll-with-relay-url-count": "8",
        "snowflake-proxy-poll-without-relay-url-count": "8",
    }


def test_how_requests_end(broker):
    for _ in range(9):
        broker.post("/proxy", poll_body("sid"))
        broker.post("/client", offer_body(), address="192.0.2.1")
        broker.post("/answer", answer_body("sid"))
    broker.post("/proxy", poll_body("silent"))
    broker.post("/client", offer_body(), address="192.0.2.1")
    for number in range(17):
        broker.post("/proxy", poll_body(f"idle {number}", NAT="strict"))
    broker.clock.pump([2.5, 2.5, 5])
    counts = not_zero(broker)
    assert counts["client-snowflake-match-count"] == counts["client-http-count"] == "16"
    assert (counts["client-snowflake-timeout-count"], counts["snowflake-idle-count"]) == ("8", "24")
    assert "client-denied-count" not in counts


@pytest.mark.parametrize(
    "nat", ["restricted", "unrestricted", "nat-strict", "nat-moderate", "nat-open", "nat-unknown"]
)
def test_denials_by_nat(broker, nat):
    broker.post("/client", offer_body(nat=nat.removeprefix("nat-")))
    denials = {line for line in not_zero(broker) if "denied" in line}
    assert denials == {"client-denied-count", f"client-{nat}-denied-count"}


def test_client_countries_are_rounded_before_they_are_sorted(broker):
    for address, count in (("192.0.2.1", 8), ("198.51.100.1", 1), ("2001:db8::1", 9)):
        for _ in range(count):
            broker.post("/client", offer_body(), address=address)
    assert broker.metrics()["client-http-ips"] == "IR=16,DE=8,IT=8"
    families = {family.name: family for family in text_string_to_metric_families(broker.text("/prometheus"))}
    clients = families["snowflake_rounded_client_poll"].samples
    assert [(each.labels["cc"], each.value) for each in clients] == [("DE", 8), ("IR", 16), ("IT", 8)]


def test_an_amp_clients_country_is_that_of_its_first_public_candidate(broker):
    for hosts in (["192.168.1.5", "abc.local", "44.1.2.3", "45.1.2.3"], ["10.0.0.1"]):
        sdp = "v=0\r\n" + "".join(f"a=candidate:1 1 udp 2130706431 {host} 9 typ host\r\n" for host in hosts)
        broker.send("GET", f"/amp/client/{amp.encode_path(offer_body(sdp))}", address="192.0.2.1")
    counts = broker.metrics()
    assert (counts["client-ampcache-ips"], counts["client-http-ips"]) == ("??=8,TM=8", "")


def test_a_finished_interval_is_served_until_the_next_and_logged_once():
    log = []
    broker = MemoryBroker(log=lambda document: execute(log.append, document))
    visit(broker, "192.0.2.1")
    broker.clock.advance(DAY + 1)
    broker.intervals.sync()
    visit(broker, "192.0.2.1")
    visit(broker, "192.0.2.2")
    first = broker.text("/metrics")
    assert figures(first)["snowflake-stats-end"] == "1970-01-02 00:00:00 (86400 s)"
    assert figures(first)["snowflake-ips-total"] == "1"

    broker = restarted(broker, log=lambda document: execute(log.append, document))
    assert broker.text("/metrics") == first
    broker.clock.advance(DAY)
    broker.intervals.sync()
    assert broker.metrics()["snowflake-ips-total"] == "2"
    assert log == [first, broker.text("/metrics")]


def test_counts_survive_a_restart_and_an_address_still_counts_once(broker):
    for _ in range(8):
        broker.post("/client", offer_body())
    visit(broker, "192.0.2.1")
    before = broker.text("/metrics")
    broker = restarted(broker)
    assert broker.text("/metrics") == before
    broker.post("/client", offer_body())
    visit(broker, "192.0.2.1")
    visit(broker, "192.0.2.2")
    assert (broker.metrics()["client-denied-count"], broker.metrics()["snowflake-ips-total"]) == ("16", "2")


def test_an_interval_that_ended_while_the_broker_was_down_is_published(broker):
    visit(broker, "192.0.2.1")
    broker.intervals.stopService()
    broker.clock.advance(3.5 * DAY)
    counts = MemoryBroker(clock=broker.clock, database=broker.database).metrics()
    assert (counts["snowflake-stats-end"], counts["snowflake-ips"]) == (
        "1970-01-02 00:00:00 (86400 s)",
        "IT=1",
    )


def test_a_clock_that_is_set_back_loses_no_count():
    clock = Clock()
    clock.advance(9 * DAY)
    broker = MemoryBroker(clock=clock)
    broker.post("/client", offer_body())
    clock.rightNow = DAY
    counts = restarted(broker).metrics()
    assert (counts["snowflake-stats-end"], counts["client-denied-count"]) == (
        "1970-01-02 00:00:00 (1 s)",
        "8",
    )


def test_a_damaged_record_costs_only_its_own_line(broker):
    visit(broker, "192.0.2.1")
    broker.intervals.sync()
    broker.database.connection.execute("UPDATE tallies SET record = x'00' WHERE name = 'snowflake-ips-total'")
    counts = restarted(broker).metrics()
    assert (counts["snowflake-ips-total"], counts["snowflake-ips"]) == ("0", "IT=1")


def test_a_log_that_cannot_be_written_is_reported_and_caught_up():
    log, errors = [], [OSError(28, "No space left on device")]
    broker = MemoryBroker(log=lambda document: fail(errors[0]) if errors else execute(log.append, document))
    for _ in range(2):
        broker.clock.advance(DAY)
        broker.intervals.sync()
    assert broker.api.health() == {"status": "degraded", "metrics": "--metrics-log: No space left on device"}
    errors.clear()
    broker.intervals.sync()
    assert re.findall(r"end (\S+)", "".join(log)) == ["1970-01-02", "1970-01-03"]
    assert broker.api.health()["status"] == "ok"


def test_a_document_that_was_logged_before_a_crash_is_not_logged_again(tmp_path):
    for document in ("first\n", "second\n", "second\n"):
        append_once(tmp_path / "log", document)
    assert (tmp_path / "log").read_text() == "first\nsecond\n"


def test_beyond_the_limit_of_exact_addresses_the_count_goes_on(broker, monkeypatch):
    monkeypatch.setattr(tally, "MAX_EXACT_ADDRESSES", 10)
    for number in [*range(30)] * 2:
        visit(broker, f"192.0.2.{number}")
    assert broker.metrics()["snowflake-ips"] == "IT=30"


@pytest.mark.parametrize("count", [0, 1, 300, 140_000])
def test_overlapping_sketches_add_up_to_within_two_percent(count):
    one, other = Sketch(), Sketch()
    for number in range(count):
        place = position(str(IPv4Address(2**24 + 7 * number)))
        for sketch in ([one], [other], [one, other])[number % 3]:
            sketch.add(*place)
    one.merge(other.encode())
    assert one.estimate() == pytest.approx(count, rel=0.02)
