"""The 50 scenarios of OONI's quality checks for Web Connectivity, under OONI's names.

Each builds its part of the `Internet` under a host name of its own, and may return the URL to
measure. The expected values are ``blocking``, ``accessible`` and ``dns_consistency``, and then the
failure (as a pattern) that shows that the scenario really played.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from twisted.names.dns import ENAME

from tests.ooniprobe_ctl.simulation.internet import censored
from tests.ooniprobe_ctl.simulation.servers import (
    TEXT,
    block_page,
    close,
    news,
    redirect,
    relay,
    reset,
    stall,
)

# The censor resets any request to the control that holds this.
HIDDEN_FROM_CONTROL = "controlfailure"

HOME_ROUTER = "10.99.0.1"

SAME, OTHER = "consistent", "inconsistent"
OK, DOWN, DNS = (False, True, SAME), (False, False, SAME), ("dns", False, OTHER)
HTTP_FAILURE, HTTP_DIFF = ("http-failure", False, SAME), ("http-diff", False, SAME)
TIMEOUT, BOGON, REFUSED = "generic_timeout_error", "dns_bogon_error", "connection_refused"
_REFUSE = "reject with tcp reset"
_LARGE = TEXT * 300_000


@dataclass(frozen=True)
class Scenario:
    build: Callable
    scheme: str
    expected: tuple
    failure: str | None

    def play(self, internet, name):
        host = f"{name.lower()[:63]}.example"
        return self.build(internet, host, self.scheme) or f"{self.scheme}://{host}/"


SCENARIOS = {}


def _add(build, name, expected, failure=None, *, scheme="https", **details):
    """A star in ``name`` makes one scenario for HTTP and one for HTTPS."""
    for each in ("http", "https") if "*" in name else (scheme,):
        SCENARIOS[name.replace("*", each.upper())] = Scenario(
            partial(build, **details), each, expected, failure
        )


def _site(net, host, scheme, behaviour=news, middlebox=None):
    net.site(host, behaviour, middlebox=middlebox)


def _cyrillic(net, host, scheme, spelling):
    net.site(f"{spelling.lower()}.example".encode("idna").decode())
    return f"{scheme}://{spelling}.example/"


def _challenge(visit):
    visit.reply(b"<title>Just a moment...</title>" + TEXT * 25, 503, ["Server: shield", "Cf-Ray: 1"])


_add(_site, "successWith*", OK)
_add(_site, "largeFileWith*", OK, behaviour=lambda visit: visit.reply(_LARGE))
_add(_cyrillic, "idnaWithoutCensorshipLowercase", OK, scheme="http", spelling="пример")
_add(_cyrillic, "idnaWithoutCensorshipWithFirstLetterUppercase", OK, scheme="http", spelling="Новости")
_add(_site, "cloudflareCAPTCHAWithHTTP", HTTP_DIFF, scheme="http", behaviour=censored(_challenge, news))
_add(_site, "cloudflareCAPTCHAWithHTTPS", OK, behaviour=censored(_challenge, news))
_add(_site, "controlFailureWithSuccessfulHTTPWebsite", (None, None, None), scheme="http")
_add(_site, "controlFailureWithSuccessfulHTTPSWebsite", (False, True, None))


def _bad_certificate(net, host, scheme, issue):
    net.site(host, tls=issue(net, host))


for _name, _failure, _issue in (
    ("ExpiredCertificate", "ssl_invalid_certificate", lambda net, host: net.authority.issue(host, days=-1)),
    ("WrongServerName", "ssl_invalid_hostname", lambda net, host: net.authority.issue("other.example")),
    (
        "UnknownAuthorityWithConsistentDNS",
        "ssl_unknown_authority",
        lambda net, host: net.stranger.issue(host),
    ),
):
    _add(_bad_certificate, f"badSSLWith{_name}", DOWN, _failure, issue=_issue)


def _denied(net, host, scheme, answer):
    net.site(host)
    net.forge(host, answer)


def _forged(net, host, scheme, impostor, exists=True):
    if exists:
        net.site(host)
    net.forge(host, [impostor(net, host)])


def _faithful_proxy(net, host):
    address = net.address()
    for port in (80, 443):
        net.serve(relay((net.true_dns.zone[host][0], port)), address, port)
    return address


def _block_page_server(net, host):
    net.serve(block_page, address := net.address(), 80)
    return address


_add(_denied, "dnsBlockingNXDOMAIN", DNS, "dns_nxdomain_error", answer=ENAME)
_add(_denied, "dnsBlockingAndroidDNSCacheNoData", DNS, "dns_no_answer", answer=[])
_add(_forged, "dnsBlockingBOGON", DNS, BOGON, impostor=lambda net, host: net.host(host, address=HOME_ROUTER))
_add(_denied, "dnsHijackingToLocalhostWith*", DNS, BOGON, answer=["127.0.0.1"])
_add(_forged, "dnsHijackingToProxyWith*URL", (False, True, OTHER), impostor=_faithful_proxy)
_add(_forged, "ghostDNSBlockingWithHTTP", DNS, scheme="http", impostor=_block_page_server, exists=False)
_add(_forged, "ghostDNSBlockingWithHTTPS", DNS, REFUSED, impostor=_block_page_server, exists=False)
_add(_forged, "httpDiffWithInconsistentDNS", DNS, scheme="http", impostor=_block_page_server)
for _name, _failure, _impostor in (
    (
        "badSSLWithUnknownAuthority",
        "ssl_unknown_authority",
        lambda net, host: net.host(host, tls=net.stranger.issue(host)),
    ),
    ("tcpBlockingConnectionRefused", REFUSED, lambda net, host: net.address()),
    ("tlsBlockingConnectionReset", "connection_reset", lambda net, host: net.host(host, middlebox=reset)),
):
    _add(_forged, f"{_name}WithInconsistentDNS", DNS, _failure, impostor=_impostor)


def _firewalled(net, host, scheme, action):
    net.block(net.site(host), action)


_add(_firewalled, "tcpBlockingConnectTimeout", ("tcp_ip", False, SAME), TIMEOUT, action="drop")
_add(_site, "tlsBlockingConnectionResetWithConsistentDNS", HTTP_FAILURE, "connection_reset", middlebox=reset)
_add(_site, "httpBlockingConnectionReset", HTTP_FAILURE, "connection_reset", scheme="http", middlebox=reset)
_add(_site, "httpDiffWithConsistentDNS", HTTP_DIFF, scheme="http", middlebox=block_page)


def _redirected(net, host, scheme, to):
    """The first hop is always HTTPS, as a link shortener's is."""
    net.site(host, redirect(f"{scheme}://next.{host}/"))
    to(net, f"next.{host}", scheme)
    return f"https://{host}/"


def _countdown(visit):
    left = int(visit.read_request()[1:] or 15)
    (redirect(f"/{left - 1}") if left else news)(visit)


def _broken_location(net, host, scheme):
    net.site(host, censored(redirect(f"{scheme}://"), news))


for _name, _failure, _to in (
    ("ConnectionRefused", REFUSED, partial(_firewalled, action=_REFUSE)),
    ("ConnectionReset", "connection_reset", partial(_site, middlebox=reset)),
    ("EOF", "eof_error", partial(_site, middlebox=close)),
    ("Timeout", TIMEOUT, partial(_site, middlebox=stall)),
):
    _add(_redirected, f"redirectWithConsistentDNSAndThen{_name}For*", HTTP_FAILURE, _failure, to=_to)
_to = partial(_denied, answer=ENAME)
_add(
    _redirected,
    "redirectWithConsistentDNSAndThenNXDOMAIN",
    ("dns", False, SAME),
    "dns_nxdomain_error",
    to=_to,
)
_add(_broken_location, "redirectWithBrokenLocationFor*", HTTP_FAILURE, "http_invalid_redirect_location_host")
_add(
    _site,
    "redirectWithMoreThanTenRedirectsAnd*",
    DOWN,
    "unknown_failure: too many redirects",
    behaviour=_countdown,
)


def _throttled(visit):
    """It stops only after more than a measurement keeps."""
    visit.start_reply(headers=[f"Content-Length: {len(_LARGE)}"])
    visit.send(_LARGE[:300_000])
    stall(visit)


def _published(net, host, scheme, answer):
    net.publish(host, answer(net))


_add(
    _site,
    "throttlingWith*",
    HTTP_FAILURE,
    TIMEOUT,
    behaviour=censored(_throttled, lambda visit: visit.reply(_LARGE)),
)
_add(_published, "localhostWith*", DOWN, BOGON, answer=lambda net: ["127.0.0.1"])
_add(_published, "websiteDownTCPConnect", DOWN, REFUSED, answer=lambda net: [net.address()])
_add(_published, "websiteDownNXDOMAIN", DOWN, "dns_nxdomain_error", answer=lambda net: ENAME)
# The C library reports an alias that leads nowhere as a name that does not exist.
_add(
    _published,
    "websiteDownNoAddrs",
    DOWN,
    "dns_no_answer|dns_nxdomain_error",
    answer=lambda net: ["elsewhere.example"],
)
