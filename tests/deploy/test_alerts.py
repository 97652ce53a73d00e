"""deploy/alerts.yml, judged by promtool and held to what the daemons export."""

import re
import subprocess
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.certificates import write_certificate
from tests.support.commands import required_arguments
from tests.support.needs import ROOT, program
from tests.support.network import require_isolation
from waypost.cli import DAEMONS

DEPLOY = ROOT / "deploy"
CASES = Path(__file__).with_name("alert_cases.yaml")


def rules():
    groups = yaml.safe_load((DEPLOY / "alerts.yml").read_text())["groups"]
    return {rule["alert"]: rule for group in groups for rule in group["rules"]}


def promtool(*arguments):
    result = subprocess.run([program("promtool", "prometheus"), *arguments], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_promtool_takes_the_config_and_its_rules():
    assert f"{len(rules())} rules found" in promtool("check", "config", DEPLOY / "prometheus.yml")


def test_each_alert_fires_for_its_trouble_and_not_otherwise(tmp_path):
    cases = yaml.safe_load(CASES.read_text())
    assert cases.keys() == rules().keys()
    tests = []
    for name, case in cases.items():
        firing = f'count(ALERTS{{alertname="{name}", alertstate="firing"}}) or vector(0)'
        for state, count in (("well", 0), ("ill", 1)):
            series = [{"series": each, "values": values} for each, values in case[state].items()]
            check = {"expr": firing, "eval_time": case.get("at", "90m"), "exp_samples": [{"value": count}]}
            tests.append({"interval": "2m", "input_series": series, "promql_expr_test": [check]})
    suite = {"rule_files": [str(DEPLOY / "alerts.yml")], "evaluation_interval": "2m", "tests": tests}
    (tmp_path / "suite.yml").write_text(yaml.safe_dump(suite))
    promtool("test", "rules", tmp_path / "suite.yml")


def test_the_rules_name_only_metrics_and_labels_that_are_exported(daemons, tmp_path):
    require_isolation()
    cert, key, trust = write_certificate(tmp_path)
    options = ["--cert", cert, "--key", key, "--onion", "--tor-control", "9"]
    exported = {"up": set()}

    def ask(url, body=None):
        try:
            return urlopen(Request(url, body), context=trust, timeout=30).read().decode()
        except HTTPError as refusal:
            return refusal.read().decode()

    for command in DAEMONS:
        arguments = required_arguments(command, tmp_path, bridgestrap_endpoint="http://127.0.0.1:9/")
        url = daemons.start(command, *arguments, *options).url
        # Some series appear only once there is something to count.
        ask(f"{url}/client", b'{"type": "offer", "sdp": "v=0"}')
        for family in text_string_to_metric_families(ask(f"{url}/prometheus")):
            for sample in family.samples:
                exported.setdefault(sample.name, set()).update(sample.labels)

    for name, rule in rules().items():
        # What is left without strings, ranges, groupings and functions is metrics with their labels.
        bare = re.sub(r'"[^"]*"|\[\w+\]|\w+ by \([^)]*\)|\w+\(', " ", rule["expr"])
        selectors = re.findall(r"([a-z]\w+)(\{[^}]*\})?", bare)
        assert selectors, name
        for metric, matchers in selectors:
            assert metric in exported, name
            labels = re.findall(r"\w+", matchers) + re.findall(r"labels\.(\w+)", str(rule["annotations"]))
            assert set(labels) <= exported[metric] | {"job", "instance"}, name
