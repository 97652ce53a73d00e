"""The examples in the manual, and the sample deck. No host that they name can be reached from here."""

import json
import os
import subprocess
import sys

from ooniprobe_ctl.decks.deckfile import read_deck
from ooniprobe_ctl.nettests import discover
from tests.ooniprobe_ctl.lab import ended, get, start
from tests.support.daemons import BIN
from tests.support.docs import code_blocks
from tests.support.needs import ROOT, program
from tests.support.network import require_isolation


def test_the_commands_and_the_client(lab, daemons):
    require_isolation()
    program("curl")
    oonid = lab.start_oonid(daemons, "--listen", "127.0.0.1:8842")
    (script,), (example,) = (code_blocks("oonid", language) for language in ("sh", "python"))
    path = {"PATH": f"{BIN}:{os.environ['PATH']}"}
    output = subprocess.check_output(["sh", "-ec", script], text=True, env=os.environ | path, timeout=120)
    assert "down     http://example.com/" in output and "error_code" not in output
    deck, nettest = json.loads(output[output.rindex('[{"id"') :])
    assert (deck["deck_id"], deck["status"], nettest["measured"]) == ("deck-it", "stopped", 2)
    output = subprocess.check_output([sys.executable, "-c", example], text=True, timeout=120)
    assert output.startswith("http://example.org/ down ")
    assert not any(result["collector"] for result in get(oonid, "/results"))


def test_the_deck(tmp_path):
    (text,) = code_blocks("oonid", "yaml")
    (tmp_path / "mine.yaml").write_text(text)
    deck = read_deck(tmp_path / "mine.yaml", discover())
    assert (deck.nettests, deck.daily, deck.warnings) == (["web_connectivity", "tcp_connect"], True, [])


def test_the_sample_deck_runs(lab, daemons):
    # With no tor on the PATH, lest one dial the real directory authorities.
    folder = ROOT / "deploy" / "examples" / "decks"
    oonid = lab.start_oonid(daemons, "--decks-dir", folder, env={"PATH": "/nonexistent"})
    summary = ended(oonid, start(oonid, "/decks/daily"))
    assert (summary["status"], summary["measured"], summary["collector"]) == ("complete", 6, False)
    assert [warning.endswith("the country is unknown.") for warning in summary["warnings"]] == [True]
