"""The examples in docs/rdsys.rst."""

import os
import re
import subprocess
import sys
from contextlib import suppress

from rdsys.config import BackendConfig
from rdsys.testers.config import TorTesterConfig
from tests.support import network
from tests.support.daemons import BIN, request, wait_for
from tests.support.docs import code_blocks, page_text
from tests.support.needs import ROOT, program


def test_the_quick_start_and_the_distributor(daemons, tmp_path):
    network.require_isolation()
    program("curl")
    (tmp_path / "tests").symlink_to(ROOT / "tests")
    (tmp_path / "rdsys.json").write_text(code_blocks("rdsys", "json")[0])
    backend = daemons.start("rdsys", "--config", "rdsys.json", "--listen", "127.0.0.1:7100", cwd=tmp_path)
    path = {"PATH": f"{BIN}:{os.environ['PATH']}"}
    printed = subprocess.check_output(
        ["sh", "-ec", *code_blocks("rdsys", "sh")], cwd=tmp_path, env=os.environ | path
    )
    assert b"6 offered, 1 withheld" in printed and b'"port":6021' in printed

    def bridge_of_the_day():
        with suppress(ConnectionError):
            return re.fullmatch(
                rb"obfs4 \S+ \w{40} cert=\S+ iat-mode=\d", request("GET", "http://127.0.0.1:7300").body
            )

    with subprocess.Popen([sys.executable, "-c", *code_blocks("rdsys", "python")]) as distributor:
        try:
            line = wait_for(bridge_of_the_day, 60)[0]
            backend.stop()
            assert bridge_of_the_day()[0] == line
        finally:
            distributor.kill()


def test_every_config_key_and_metric_is_described(rig):
    metrics = [family.name.removeprefix("rdsys_backend_") for family in rig.start([]).api.registry.collect()]
    names = (*BackendConfig.__struct_fields__, *TorTesterConfig.__struct_fields__, *metrics)
    assert [name for name in names if f"``{name}" not in page_text("rdsys")] == []
