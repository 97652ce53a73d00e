import json
import sqlite3
from contextlib import closing

REPORT = {
    "data_format_version": "0.2.0",
    "format": "json",
    "probe_asn": "AS64500",
    "probe_cc": "IT",
    "software_name": "ooniprobe",
    "software_version": "3.24.0",
    "test_name": "tcp_connect",
    "test_version": "0.2.0",
    "test_start_time": "2026-01-02 03:04:05",
}


def measurement(report_id, target="news.example:80"):
    return REPORT | {"report_id": report_id, "input": target, "test_keys": {"connection": "success"}}


def submit(daemon, target):
    return daemon.request("POST", "/api/v1/submit_measurement", {"content": measurement("", target)})


def stored(daemon):
    with closing(sqlite3.connect(daemon.state_dir / "collector.sqlite")) as connection:
        return [
            json.loads(line)
            for (line,) in connection.execute("SELECT content FROM measurements ORDER BY rowid")
        ]
