"""A real nginx that runs deploy/nginx.conf, changed only in its addresses and paths."""

import re
import socket
import subprocess
from contextlib import suppress

from tests.support.daemons import wait_for
from tests.support.needs import ROOT, program
from tests.support.network import free_port

_MAIN = """
daemon off;
master_process off;
pid nginx.pid;
error_log main.log info;
events {{ worker_connections 1000; }}
http {{
    access_log main.log;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    {site}
}}
"""


class Nginx:
    """``with Nginx(folder, [port, ...]) as nginx`` serves ``nginx.url``, with TLS if given a certificate."""

    def __init__(self, directory, upstream_ports, *, port=None, cert=None, key=None):
        self._directory = directory / "nginx"
        self._directory.mkdir(parents=True)
        self.port = port or free_port()
        self.url = f"http{'s' if cert else ''}://127.0.0.1:{self.port}"
        site = (ROOT / "deploy" / "nginx.conf").read_text()
        for pattern, replacement in {
            r"server 127.0.0.1:8080(.*)": "".join(rf"server 127.0.0.1:{each}\1" for each in upstream_ports),
            r"listen 443 ssl": f"listen 127.0.0.1:{self.port}{' ssl' if cert else ''}",
            r"listen \[::\].*": "",
            r"ssl_certificate .*": f"ssl_certificate {cert};" if cert else "",
            r"ssl_certificate_key .*": f"ssl_certificate_key {key};" if cert else "",
            r"/var/log/nginx/": "",
        }.items():
            site, count = re.subn(pattern, replacement, site)
            assert count == 1, f"deploy/nginx.conf no longer has one {pattern!r}"
        (self._directory / "nginx.conf").write_text(_MAIN.format(site=site))

    @property
    def log(self):
        """All that nginx has logged, in any file."""
        return "".join(path.read_text() for path in self._directory.glob("*.log"))

    def __enter__(self):
        command = [program("nginx"), "-p", self._directory, "-c", "nginx.conf", "-e", "main.log"]
        self._process = subprocess.Popen(command)
        try:
            wait_for(self._accepts, what="nginx to listen")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        self._process.terminate()
        self._process.wait()

    def _accepts(self):
        assert self._process.poll() is None, self.log
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
