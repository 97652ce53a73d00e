"""Real daemons in processes of their own, and a blocking HTTP client to talk to them."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

# scripts/check-install points this at an installed copy.
BIN = Path(os.environ.get("WAYPOST_BIN") or Path(sys.executable).parent)


def wait_for(condition, timeout=30, what=None):
    """The first true result of ``condition``, for what happens in another process."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out after {timeout} s waiting for {what or condition}"
        time.sleep(0.05)
    return result


@dataclass
class Response:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


def request(method, url, body=None, headers=None, timeout=30):
    """A list or dict ``body`` is sent as JSON."""
    parts = urlsplit(url)
    connection = http.client.HTTPConnection(parts.hostname, parts.port, timeout=timeout)
    try:
        target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        connection.request(
            method, target, json.dumps(body) if isinstance(body, dict | list) else body, headers or {}
        )
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read())
    finally:
        connection.close()


def run_waypost(*arguments, timeout=120, **options):
    command = [BIN / "waypost", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, check=False, **options)


class RunningDaemon:
    def __init__(self, command, state_dir, log_file, popen_options):
        self.command, self.state_dir, self.log_file = command, state_dir, log_file
        self._popen_options = popen_options
        self.url = None

    def start(self):
        """Also restarts. It comes back on the same port."""
        seen = len(self.log)
        command = self.command
        if self.url is not None:
            command = [f"127.0.0.1:{self.port}" if word == "127.0.0.1:0" else word for word in command]
        with self.log_file.open("ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._popen_options)

        def announced():
            assert self.process.poll() is None, f"the daemon exited:\n{self.log}"
            return re.search(r"is listening on (\S+)\n", self.log[seen:])

        self.url = wait_for(announced, 60, "the daemon to listen")[1]

    @property
    def port(self):
        return urlsplit(self.url).port

    @property
    def log(self):
        return self.log_file.read_text(errors="replace") if self.log_file.exists() else ""

    def request(self, method, path, body=None, headers=None, timeout=30):
        return request(method, self.url + path, body, headers, timeout)

    def reload(self):
        done = self.log.count("Finished reloading")
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log.count("Finished reloading") > done, what="the reload")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """SIGTERM, after which every daemon exits within 15 s."""
        self.process.terminate()
        return self.wait_for_exit()

    def wait_for_exit(self):
        try:
            return self.process.wait(15)
        except subprocess.TimeoutExpired:
            self.kill()
            raise


class Daemons:
    def __init__(self, directory):
        self._directory = directory
        self.started = []

    def start(self, name, *arguments, state_dir=None, wrapper=(), **popen_options):
        """Run ``twistd -n NAME`` on a free port, unless the arguments have ``--listen``."""
        label = f"{name}-{len(self.started)}"
        state_dir = state_dir or self._directory / label
        listen = [] if "--listen" in arguments else ["--listen", "127.0.0.1:0"]
        command = [
            *wrapper,
            BIN / "twistd",
            "-n",
            "--pidfile=",
            name,
            "--state-dir",
            state_dir,
            *listen,
            *arguments,
        ]
        daemon = RunningDaemon(
            list(map(str, command)), state_dir, self._directory / f"{label}.log", popen_options
        )
        self.started.append(daemon)
        daemon.start()
        return daemon

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for daemon in self.started:
            daemon.process.terminate()
        for daemon in self.started:
            daemon.wait_for_exit()
        for daemon in self.started:
            assert "Traceback" not in daemon.log, daemon.log
