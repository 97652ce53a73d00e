"""The routes of the bouncer, the collector and the control."""

import re
from collections.abc import Mapping

import msgspec
from prometheus_client import Counter, Gauge

from daemonkit import VERSION
from daemonkit.addresses import join_host_port, parse_ip
from daemonkit.errors import HttpError
from daemonkit.web.api import Api, body_limit, make_app
from daemonkit.web.peers import OnionVisitor
from daemonkit.web.request import Request
from ooniprobe_ctl.helpers import messages
from ooniprobe_ctl.helpers.bouncer import Bouncer
from ooniprobe_ctl.helpers.collector import Collector
from ooniprobe_ctl.helpers.control import Control
from ooniprobe_ctl.nettests.web_connectivity.messages import ControlRequest

# Twice eleven hops of 128 KiB, each byte of which JSON may spell with six.
MAX_MEASUREMENT_BYTES = 32 * 2**20
MAX_CONTROL_REQUEST_BYTES = 64 * 1024

_HOST_HEADER = re.compile(rb"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:]{2,39}\])(?::\d{1,5})?")


class HelpersApi(Api):
    app = make_app()

    def __init__(
        self, bouncer: Bouncer, collector: Collector, control: Control, *, trusted_hops: int = 0
    ) -> None:
        super().__init__(trusted_hops=trusted_hops)
        self._bouncer, self._collector, self._control = bouncer, collector, control
        self.served = Counter(
            "ooni_helpers_served",
            "Requests, connections and questions served.",
            ["service"],
            registry=self.registry,
        )
        self._refused = Counter(
            "ooni_helpers_refused", "Requests refused.", ["status"], registry=self.registry
        )
        running = Gauge(
            "ooni_helpers_control_running", "Control measurements under way.", registry=self.registry
        )
        running.set_function(lambda: len(control.running))

    def health(self) -> Mapping[str, object]:
        return {"status": "ok" if self._collector.database.available else "degraded"}

    def error_body(self, request: Request, error: HttpError) -> bytes:
        self._refused.labels(error.status).inc()
        return msgspec.json.encode({"error": error.message})

    @app.route("/", methods=["POST"])
    @body_limit(MAX_CONTROL_REQUEST_BYTES)
    async def control(self, request: Request) -> bytes:
        _refuse_web_pages(request)
        reply = await self._control.measure(messages.decode(request.content.read(), ControlRequest))
        return self._reply("control", reply)

    @app.route("/api/v1/test-helpers", methods=["GET"])
    def test_helpers(self, request: Request) -> bytes:
        return self._reply("bouncer", self._helpers(request))

    @app.route("/api/v1/check-in", methods=["POST"])
    async def check_in(self, request: Request) -> bytes:
        _refuse_web_pages(request)
        probe = messages.decode(request.content.read() or b"{}", messages.CheckIn)
        categories = (probe.web_connectivity and probe.web_connectivity.category_codes) or []
        report_id = await self._collector.open_report("web_connectivity", probe.probe_cc, probe.probe_asn)
        reply = {
            "v": 1,
            "probe_asn": probe.probe_asn,
            "probe_cc": probe.probe_cc,
            "conf": {"features": {}, "test_helpers": self._helpers(request)},
            "tests": {
                "web_connectivity": {"report_id": report_id, "urls": self._bouncer.urls_in(categories)}
            },
        }
        return self._reply("check_in", reply)

    @app.route("/report", methods=["POST"])
    async def open_report(self, request: Request) -> bytes:
        _refuse_web_pages(request)
        report = messages.decode(request.content.read(), messages.NewReport)
        report_id = await self._collector.open_report(report.test_name, report.probe_cc, report.probe_asn)
        reply = {"backend_version": VERSION, "report_id": report_id, "supported_formats": ["json"]}
        return self._reply("report", reply)

    @app.route("/report/<report_id>", methods=["POST"])
    @body_limit(MAX_MEASUREMENT_BYTES)
    async def add_to_report(self, request: Request, report_id: str) -> bytes:
        return await self._submit(request, report_id)

    @app.route("/report/<report_id>/close", methods=["POST"])
    async def close_report(self, request: Request, report_id: str) -> bytes:
        await self._collector.close_report(report_id)
        return msgspec.json.encode({"status": "success"})

    @app.route("/api/v1/submit_measurement", methods=["POST"])
    @body_limit(MAX_MEASUREMENT_BYTES)
    async def submit_measurement(self, request: Request) -> bytes:
        return await self._submit(request, None)

    async def _submit(self, request: Request, report_id: str | None) -> bytes:
        _refuse_web_pages(request)
        content = bytes(messages.decode(request.content.read(), messages.Submission).content)
        return self._reply(
            "measurement", {"measurement_uid": await self._collector.submit(content, report_id)}
        )

    def _reply(self, service: str, document: object) -> bytes:
        self.served.labels(service).inc()
        return msgspec.json.encode(document)

    def _helpers(self, request: Request) -> object:
        arrived = request.transport.getHost()
        address = parse_ip(getattr(arrived, "host", ""))
        host = request.getHeader(b"host") or b""
        if _HOST_HEADER.fullmatch(host):
            authority = host.decode()
        elif address is not None:
            authority = join_host_port(str(address), arrived.port)
        else:
            raise HttpError(400, "the Host header is missing or malformed")
        secure = request.isSecure() or request.getHeader(b"x-forwarded-proto") == b"https"
        own_url = f"http{'s' if secure else ''}://{authority}"
        by_onion = isinstance(request.getClientAddress(), OnionVisitor)
        own_address = str(address) if address else None
        return self._bouncer.helpers(
            own_url, own_address, local=self.peers.is_local(request), by_onion=by_onion
        )


def _refuse_web_pages(request: Request) -> None:
    """Any site could otherwise use a visitor's browser to reach a lab's helpers on loopback."""
    if request.getHeader(b"origin") is not None:
        raise HttpError(403, "this service is for probes, not for web pages")
