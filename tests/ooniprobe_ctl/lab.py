"""Real processes around a real oonid: the demo's sites and censor, ooni-helpers, and a site of our own."""

import json
import sqlite3
import subprocess
import sys
import threading
from contextlib import ExitStack, closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.daemons import Daemons, request, wait_for
from tests.support.network import free_port

MARKUP = "<img src=x onerror=document.title='run'><script>document.title='run'</script>"
# A title ends at a "<", so this one is hostile to an attribute and to a terminal.
TITLE = "&lt;b&gt;\" onfocus=\"document.title='run' \x1b[2J"


class _Site(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path.startswith("/held"):
            self.server.released.wait(120)
        pages = {"/hostile": f"<title>{TITLE}</title>{MARKUP}", "/address": "ip=203.0.113.77\n"}
        pages["/global.csv"] = "url\nhttp://listed.test/\n"
        body = pages.get(self.path, "<title>Ordinary page</title>" + "text " * 2000).encode()
        # A run that is stopped or killed hangs up.
        with suppress(OSError):
            self.send_response(200)
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 128


@contextmanager
def own_site():
    """Pages under /held are not answered until ``released`` is set."""
    with _Server(("127.0.0.1", 0), _Site) as server:
        server.released, server.url = threading.Event(), f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server
        finally:
            server.released.set()
            server.shutdown()


class Lab:
    def __init__(self, directory):
        self._directory = directory
        self._site_port, self._open_dns, self._censored_dns = free_port(), free_port(), free_port()
        self.censored_resolver = f"127.0.0.1:{self._censored_dns}"

    def __enter__(self):
        with ExitStack() as stack:
            ports = map(str, (self._site_port, self._open_dns, self._censored_dns))
            censor = subprocess.Popen([sys.executable, "-m", "waypost.demo.ooni_censor", *ports])
            stack.enter_context(censor)
            stack.callback(censor.terminate)
            self.helpers = self.start_helpers(stack.enter_context(Daemons(self._directory)))
            wait_for(self._censor_answers, 60)
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._cleanup.close()

    def _censor_answers(self):
        with suppress(OSError):
            return request("GET", f"http://127.0.0.1:{self._site_port}/")

    def url(self, name):
        """Of a demo site: weather is open, shop is gone, and news, forum and chat are blocked."""
        return f"http://{name}.example:{self._site_port}/"

    def start_helpers(self, daemons, *arguments):
        resolver = f"127.0.0.1:{self._open_dns}"
        return daemons.start("ooni-helpers", "--allow-private", "--resolver", resolver, *arguments)

    def start_oonid(self, daemons, *arguments, bouncer=None, **options):
        lab = ["--bouncer", bouncer or self.helpers.url, "--resolver", self.censored_resolver]
        return daemons.start("oonid", "--allow-private", *lab, *arguments, **options)


def write_deck(oonid, name, urls, heading=""):
    decks = oonid.state_dir / "decks"
    (decks / f"{name}.txt").write_text("\n".join(urls))
    task = f"- ooni: {{test_name: web_connectivity, file: {name}.txt}}"
    (decks / f"{name}.yaml").write_text(f"{heading}\ntasks:\n{task}\n")


def get(oonid, path):
    reply = oonid.request("GET", path)
    assert reply.status == 200, reply.body
    return reply.json()


def start(oonid, path, **fields):
    """The id of the result."""
    reply = oonid.request("POST", f"{path}/start", fields)
    assert reply.status == 200, reply.body
    return reply.json()["result_id"]


def ended(oonid, result_id, timeout=90):
    wait_for(lambda: all(run["result"] != result_id for run in get(oonid, "/status")["runs"]), timeout)
    return get(oonid, f"/results/{result_id}")


def await_measured(oonid, number):
    wait_for(lambda: any(run["measured"] >= number for run in get(oonid, "/status")["runs"]), 60)


def collected(helpers):
    """The measurements in the collector's database."""
    with closing(sqlite3.connect(helpers.state_dir / "collector.sqlite")) as database:
        rows = database.execute("SELECT content FROM measurements ORDER BY rowid").fetchall()
    return [json.loads(content) for (content,) in rows]
