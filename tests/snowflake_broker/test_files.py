"""The bridge list and the poll intervals, as people save them."""

import json

import pytest

from daemonkit.textfile import FileError
from snowflake_broker.bridges import DEFAULT_BRIDGE, read_bridge_list
from snowflake_broker.pacing import read_intervals
from tests.support.needs import ROOT

BRIDGES = ROOT / "deploy/examples/snowflake-bridges.jsonl"
INTERVALS = ROOT / "deploy/examples/snowflake-poll-intervals.json"


def entry(url="wss://bridge.example/", fingerprint="AB" * 20):
    return json.dumps({"displayName": "name", "webSocketAddress": url, "fingerprint": fingerprint})


def test_the_samples():
    bridges = read_bridge_list(BRIDGES).by_fingerprint
    assert len(bridges) == 2 and bridges[DEFAULT_BRIDGE.fingerprint] == DEFAULT_BRIDGE
    assert read_intervals(INTERVALS) == {"open": 5000, "moderate": 30_000, "strict": 60_000}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("case", [str.upper, str.lower])
def test_an_untidy_file_reads_as_the_clean_one(tmp_path, encoding, case):
    def untidy(sample):
        lines = ["# ours", "", *(f" {case(line)}\t" for line in sample.read_text().splitlines())]
        (tmp_path / "file").write_bytes("\r\n".join(lines).encode(encoding))
        return tmp_path / "file"

    assert read_bridge_list(untidy(BRIDGES)).by_fingerprint == read_bridge_list(BRIDGES).by_fingerprint
    assert read_intervals(untidy(INTERVALS)) == read_intervals(INTERVALS)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_bridge_list, "", "file: the file lists no bridge"),
        (read_bridge_list, f"{entry()}\n{entry()[:40]}", "file:2: not valid JSON"),
        (read_bridge_list, '{"fingerprint": 5}', "file:1: expected an object"),
        (read_bridge_list, entry(fingerprint="AB"), "file:1: fingerprint must be"),
        (read_bridge_list, entry("https://bridge.example/"), "file:1: webSocketAddress must be"),
        (read_bridge_list, entry("wss://bridge.example:99999/"), "file:1: webSocketAddress must be"),
        (read_bridge_list, f"{entry()}\n\n{entry('wss://other.example/')}", "file:3: ABAB.* two addresses"),
        (read_intervals, "", "file:1: not valid JSON"),
        (read_intervals, '{"open_interval": 5}', "only the keys open_poll_interval"),
        (read_intervals, '{"open_poll_interval": "5s"}', "must be a number of milliseconds"),
        (read_intervals, '{"open_poll_interval": -1}', "must be a number of milliseconds"),
        (read_intervals, '{"open_poll_interval": NaN}', "must be a number of milliseconds"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, read, text, message):
    (tmp_path / "file").write_text(text)
    with pytest.raises(FileError, match=message):
        read(tmp_path / "file")


def test_a_bridge_list_may_be_an_array(tmp_path):
    (tmp_path / "file").write_text(
        json.dumps(list(map(json.loads, BRIDGES.read_text().splitlines())), indent=2)
    )
    assert read_bridge_list(tmp_path / "file").by_fingerprint == read_bridge_list(BRIDGES).by_fingerprint


def test_a_pool_that_is_left_out_is_not_paced(tmp_path):
    (tmp_path / "file").write_text('{"strict_poll_interval": 1e3}')
    assert read_intervals(tmp_path / "file") == {"open": 0, "moderate": 0, "strict": 1000}
