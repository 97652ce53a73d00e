"""The sample API as a real process, for tests of what every daemon gets from the kit."""

import sys

from prometheus_client.parser import text_string_to_metric_families

from tests.support.daemons import RunningDaemon
from tests.support.needs import ROOT


def sample_command(state_dir, *arguments):
    return [
        sys.executable,
        "-m",
        "tests.daemonkit.web.sample",
        "--state-dir",
        str(state_dir),
        *map(str, arguments),
    ]


def start_sample(daemons, directory, *arguments, **popen_options):
    command = sample_command(directory / "state", *arguments)
    log_file = directory / f"sample-{len(daemons.started)}.log"
    daemon = RunningDaemon(command, directory / "state", log_file, {"cwd": ROOT, **popen_options})
    daemons.started.append(daemon)
    daemon.start()
    return daemon


def metric_values(exposition):
    families = text_string_to_metric_families(exposition.decode())
    return {sample.name: sample.value for family in families for sample in family.samples}
