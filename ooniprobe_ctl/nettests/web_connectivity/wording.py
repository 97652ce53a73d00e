"""The verdict and its evidence in plain words."""

from collections.abc import Iterator

from daemonkit.addresses import parse_ip
from daemonkit.errors import quoted
from ooniprobe_ctl.nettests.interface import Status, Verdict
from ooniprobe_ctl.nettests.net.failures import in_words
from ooniprobe_ctl.nettests.web_connectivity.comparison import title_of
from ooniprobe_ctl.nettests.web_connectivity.recording import Recording
from ooniprobe_ctl.nettests.web_connectivity.rules import Finding, Outcome, weigh


def describe(recording: Recording) -> Verdict:
    finding = weigh(recording)
    evidence = [*_on_dns(recording, finding), *_on_the_probe(recording), *_on_the_control(recording)]
    if _may_be_a_secure_block_page(recording, finding):
        evidence.append(
            "The two differ. A redirect over plain HTTP can be forged, so this may be a block page."
        )
    return Verdict(*_headline(recording, finding), evidence)


def _may_be_a_secure_block_page(recording: Recording, finding: Finding) -> bool:
    compared = finding.outcome is Outcome.ACCESSIBLE and finding.comparison.headers_match is not None
    return compared and not (recording.url.secure or finding.comparison.alike)


def _headline(recording: Recording, finding: Finding) -> tuple[Status, str]:
    ending, control = recording.ending, recording.control
    cause = in_words(ending.failure)
    match finding.outcome:
        case Outcome.ACCESSIBLE if ending.url.secure:
            return "ok", "The page loaded over HTTPS, with a valid certificate."
        case Outcome.ACCESSIBLE:
            return "ok", "The page loaded, and is like the control's copy."
        case Outcome.DOWN if ending.step in ("private", "page"):
            return "down", "The site is down: it points to a private address for everyone."
        case Outcome.DOWN:
            return "down", f"The site is down for the control too: {cause}."
        case Outcome.DNS if control and control.dns.failure not in (None, "dns_name_error"):
            return "anomaly", "Your resolver gave an address that the control's resolver could not confirm."
        case Outcome.DNS if ending.step == "lookup":
            return "blocked", f"Blocked by DNS: for {ending.url.host}, {cause}."
        case Outcome.DNS if ending.step == "private":
            return "blocked", f"Blocked by DNS: {ending.url.host} was given a private address."
        case Outcome.DNS:
            return "blocked", "Blocked by DNS: the resolver gave an address that does not serve the page."
        case Outcome.TCP_IP:
            return "blocked", f"Blocked by IP address: {cause}, though the control could connect."
        case Outcome.HTTP_FAILURE:
            stage = {"handshake": "during the TLS handshake", "connect": "after a redirect"}
            return "blocked", f"Blocked {stage.get(ending.step, 'while fetching the page')}: {cause}."
        case Outcome.HTTP_DIFF if ending.step == "private":
            return "blocked", "Blocked by a redirect to a private address, which the control was not given."
        case Outcome.HTTP_DIFF if finding.comparison.status_code_match is None:
            return "anomaly", "The page differs from the control's, but the control got a server error."
        case Outcome.HTTP_DIFF:
            return "blocked", "A different page came than the control got. It may be a block page."
    if ending.step == "page":
        why = "no control answered" if control is None else "the control could not fetch it"
        return "unknown", f"A page loaded, but {why}, so it could not be checked."
    if ending.step == "nothing":
        return "unknown", "The measurement ended before the page was asked for."
    why = "No control answered, so it" if control is None else "It"
    return "unknown", f"The page did not load: {cause}. {why} is not known whether it is blocked."


def _listed(addresses: list[str]) -> str:
    return ", ".join(addresses[:4]) + (f" and {len(addresses) - 4} more" if addresses[4:] else "")


def _on_dns(recording: Recording, finding: Finding) -> Iterator[str]:
    host = recording.url.host
    if parse_ip(host):
        return
    if recording.addresses:
        yield f"Your resolver says that {host} is at {_listed(recording.addresses)}."
    elif failure := recording.lookup_failure(host):
        yield f"Your resolver gave no address for {host}: {in_words(failure)}."
    if recording.control is None:
        return
    if not recording.control_addresses:
        failure = recording.control.dns.failure
        yield f"The control's resolver gave no address{f': {in_words(failure)}' if failure else ''}."
    elif finding.dns_consistent:
        yield "The control's resolver agrees."
    elif finding.dns_consistent is False:
        yield f"The control's resolver says instead that it is at {_listed(recording.control_addresses)}."


def _on_the_probe(recording: Recording) -> Iterator[str]:
    ending, response = recording.ending, recording.response
    if ending.redirected:
        yield f"Redirects led to {quoted(ending.url, 200)}."
    if ending.step in ("connect", "handshake"):
        action = "Connecting to" if ending.step == "connect" else "The TLS handshake with"
        for endpoint, failure in list(ending.endpoints.items())[:4]:
            yield f"{action} {endpoint or ending.url.host} failed: {in_words(failure)}."
    elif ending.step == "private":
        yield "Nothing was fetched from the private address, so that a local page cannot end up in a result."
    elif ending.step == "page" and response:
        size = response.length or len(response.body)
        yield f"You got {_page(response.code, size, title_of(response.body))}."
    elif ending.step == "http" or (ending.step == "lookup" and ending.redirected):
        came = f" after {response.length:,} bytes" if response and response.length else ""
        yield f"The request failed{came}: {in_words(ending.failure)}."


def _on_the_control(recording: Recording) -> Iterator[str]:
    if recording.control_failure == "missing-web-connectivity":
        yield "No bouncer named the test helper web-connectivity, so there was no control to ask."
    elif recording.control is None:
        yield f"The control could not be asked: {in_words(recording.control_failure or 'unknown_error')}."
    elif (page := recording.control.http_request).succeeded:
        yield f"The control got {_page(page.status_code or 0, page.body_length or 0, page.title)}."
    else:
        yield f"The control could not fetch the page: {in_words(page.failure or 'unknown_error')}."


def _page(status: int, size: int, title: str | None) -> str:
    return f"status {status} and {size:,} bytes" + (f", titled {quoted(title.strip())}" if title else "")
