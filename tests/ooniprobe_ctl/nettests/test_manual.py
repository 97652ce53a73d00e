"""The examples in docs/nettests.rst, against a real oonid."""

import os
import subprocess

from ooniprobe_ctl.nettests import discover
from tests.ooniprobe_ctl.simulation.servers import block_page
from tests.support.daemons import BIN, wait_for
from tests.support.docs import code_blocks, page_text
from tests.support.needs import program

JUDGING, RUNNING_THE_PLUGIN = range(2)


def run_example(number, directory, **variables):
    program("curl")
    environment = os.environ | variables | {"PATH": f"{BIN}:{os.environ['PATH']}"}
    script = code_blocks("nettests", "sh")[number]
    return subprocess.check_output(
        ["sh", "-ec", script], cwd=directory, env=environment, text=True, timeout=120
    )


def test_a_third_partys_nettest_runs_and_a_stored_result_is_judged(daemons, lab, serve, tmp_path):
    (plugins := tmp_path / "twisted" / "plugins").mkdir(parents=True)
    (plugins / "block_phrase.py").write_text(*code_blocks("nettests", "python"))
    oonid = daemons.start("oonid", "--bouncer", lab.url, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    site = serve(block_page).url
    assert "The page is a block page." in run_example(
        RUNNING_THE_PLUGIN, tmp_path, OONID=oonid.url, SITE=site
    )

    result = oonid.request("POST", "/tests/web_connectivity/start", {"urllist": [site]}).json()["result_id"]
    wait_for(lambda: len(oonid.request("GET", "/results").json()) == 2)
    assert run_example(JUDGING, tmp_path, OONID=oonid.url, RESULT=result).split()[:2] == ["ok", site]


def test_the_page_names_every_nettest_and_argument():
    names = {name for each in discover().values() for name in (each.id, *each.aliases, *each.arguments)}
    assert {name for name in names if f"``{name}``" not in page_text("nettests")} == set()
