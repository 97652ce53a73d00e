"""A throwaway machine with a real systemd and Waypost in /opt/waypost, on the tests' own network."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

from tests.support.daemons import wait_for
from tests.support.needs import ROOT, lacking, program, system_file
from tests.support.network import require_isolation

_ENVIRONMENT = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}


def _own_cgroup():
    """The machine's control groups go below this process's own."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    tops = [mount[1] for mount in mounts if mount[2] == "cgroup2" and os.access(mount[1], os.W_OK)]
    if not tops:
        lacking("this test needs a writable cgroup2 hierarchy: run pytest as root, outside a container")
    return Path(tops[0] + Path("/proc/self/cgroup").read_text().partition("0::")[2].splitlines()[0])


class Machine:
    def __init__(self, directory):
        require_isolation()
        system_file("/lib/systemd/systemd", "systemd")
        self._directory = directory
        self._cgroup = _own_cgroup() / f"waypost-test-{os.getpid()}"
        self._init = None

    def __enter__(self):
        root, log = self._directory / "root", self._directory / "boot.log"
        root.mkdir()
        self._cgroup.mkdir()
        command = ["sh", "-c", 'echo $$ >"$0/cgroup.procs" && exec "$@"', self._cgroup]
        # If the tests are killed, so is the machine.
        command += [program("setpriv", "util-linux"), "--pdeathsig", "KILL", "unshare", "--kill-child"]
        command += ["--cgroup", "--ipc", "--mount", "--pid", "--uts"]
        command += ["bash", Path(__file__).with_suffix(".sh"), root, sys.base_prefix]
        command += [f"python{sysconfig.get_python_version()}", sysconfig.get_path("purelib"), ROOT]
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=_ENVIRONMENT
            )
        children = Path(f"/proc/{self._process.pid}/task/{self._process.pid}/children")

        def booted():
            assert self._process.poll() is None, log.read_text()
            self._init = int(children.read_text() or 0)
            return self._init and Path(f"/proc/{self._init}/comm").read_text() == "systemd\n"

        try:
            wait_for(booted, 60, "systemd to start")
            wait_for(lambda: self.attempt("systemctl start systemd-journald").returncode == 0, 60, "journald")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        if self._init and self._process.poll() is None:
            # The kernel ends every process of a namespace with its first.
            os.kill(self._init, signal.SIGKILL)
        else:
            self._process.kill()
        self._process.wait()
        wait_for(lambda: "populated 0" in (self._cgroup / "cgroup.events").read_text())
        for folder, _, _ in os.walk(self._cgroup, topdown=False):
            os.rmdir(folder)

    def path(self, name):
        """A file of the machine's, as this process reaches it."""
        return Path(f"/proc/{self._init}/root{name}")

    def attempt(self, script):
        """Run shell commands as root in the source folder, up to the first that fails."""
        command = ["nsenter", "--target", str(self._init), "--ipc", "--mount", "--pid", "--uts"]
        command += ["bash", "-euo", "pipefail", "-c", f"umask 022; cd /opt/source\n{script}"]
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=_ENVIRONMENT, timeout=200
        )

    def run(self, script):
        result = self.attempt(script)
        assert result.returncode == 0, result.stderr + self.attempt("journalctl -n 40").stdout
        return result.stdout

    def journal(self, unit):
        return self.run(f"journalctl --sync; journalctl --output cat --unit {unit}")

    def show(self, unit, name):
        return self.run(f"systemctl show --value --property {name} {unit}").strip()
