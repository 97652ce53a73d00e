"""The verdict, as a pure function of the observations."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from enum import Enum
from typing import Any

from daemonkit.addresses import parse_ip
from ooniprobe_ctl.nettests.net.failures import EXHAUSTED, INTERRUPTED, MALFORMED
from ooniprobe_ctl.nettests.net.urls import is_private
from ooniprobe_ctl.nettests.web_connectivity.comparison import Comparison, compare
from ooniprobe_ctl.nettests.web_connectivity.messages import Connect, ControlReply
from ooniprobe_ctl.nettests.web_connectivity.recording import AsnOf, Ending, Recording, lacks_ipv6


class Outcome(Enum):
    """Each value is OONI's ``blocking`` and ``accessible``."""

    ACCESSIBLE = False, True
    DOWN = False, False
    UNKNOWN = None, None
    DNS = "dns", False
    TCP_IP = "tcp_ip", False
    HTTP_FAILURE = "http-failure", False
    HTTP_DIFF = "http-diff", False


@dataclass(frozen=True)
class Finding:
    outcome: Outcome
    dns_consistent: bool | None
    comparison: Comparison


def judge(measurement: Mapping[str, Any], *, asn_of: AsnOf | None = None) -> dict[str, Any]:
    """The keys that follow from a measurement's observations. Any verdict that it holds is ignored.

    ``test_keys`` alone will do. ``asn_of`` serves for older measurements, which do not say what network
    the control's addresses are in. Raises ValueError for what is not in OONI's data format.
    """
    finding = weigh(Recording(measurement, asn_of))
    blocking, accessible = finding.outcome.value
    consistency = {True: "consistent", False: "inconsistent", None: None}[finding.dns_consistent]
    comparisons = {key: value for key, value in asdict(finding.comparison).items() if key != "alike"}
    return {"dns_consistency": consistency, **comparisons, "blocking": blocking, "accessible": accessible}


def weigh(recording: Recording) -> Finding:
    control = recording.control
    consistent = _dns_is_consistent(recording) if control else None
    comparison = compare(recording.response, control.http_request if control else None)
    return Finding(_outcome(recording, consistent, comparison), consistent, comparison)


def _dns_is_consistent(recording: Recording) -> bool | None:
    ours, theirs = recording.addresses, recording.control_addresses
    if not (ours or recording.lookup_failure(recording.url.host)):
        return None
    if parse_ip(recording.url.host) or not (ours or theirs):
        return True
    if _only_private(ours) and _only_private(theirs):
        return _only_loopback(ours + theirs) or bool(set(ours) & set(theirs))
    return bool(set(ours) & set(theirs) or recording.asns(ours) & recording.asns(theirs))


def _outcome(recording: Recording, consistent: bool | None, comparison: Comparison) -> Outcome:
    ending, control = recording.ending, recording.control
    if ending.step == "page" and (ending.url.secure or comparison.alike):
        return Outcome.ACCESSIBLE
    if control is None or _is_our_own_fault(ending):
        return Outcome.UNKNOWN
    if consistent is False:
        return Outcome.DNS
    if ending.step == "nothing":
        return Outcome.UNKNOWN
    if ending.step == "page":
        if control.http_request.succeeded:
            return Outcome.HTTP_DIFF
        # A name that points at loopback for everyone has no site, whatever answered here.
        misplaced = not parse_ip(recording.url.host) and _only_loopback(recording.addresses)
        return Outcome.DOWN if misplaced else Outcome.UNKNOWN
    if not _worked_for_control(recording, control):
        return Outcome.DOWN
    if ending.step == "private":
        if not ending.redirected:
            # A control in the same lab reaches the address that the probe would not fetch from.
            return Outcome.DOWN if _only_loopback(recording.addresses) else Outcome.UNKNOWN
        return Outcome.HTTP_DIFF if parse_ip(ending.url.host) else Outcome.DNS
    if ending.step == "lookup":
        return Outcome.DNS
    return Outcome.TCP_IP if ending.step == "connect" and not ending.redirected else Outcome.HTTP_FAILURE


def _worked_for_control(recording: Recording, control: ControlReply) -> bool:
    """Whether the control got past the step that failed. Of later hops it tells only the end."""
    ending = recording.ending
    if not ending.redirected:
        if ending.step == "lookup":
            return bool(recording.control_addresses)
        steps: Mapping[str, Connect] = (
            recording.control_connects if ending.step == "connect" else recording.control_handshakes
        )
        if tried := [steps[endpoint] for endpoint in ending.endpoints if endpoint in steps]:
            return any(attempt.succeeded for attempt in tried)
    return control.http_request.succeeded


def _is_our_own_fault(ending: Ending) -> bool:
    if ending.step == "connect" and all(lacks_ipv6(*each) for each in ending.endpoints.items()):
        return True
    # No censor can put bytes inside TLS, so there it is our parser that is too strict.
    return ending.failure in (EXHAUSTED, INTERRUPTED) or (ending.failure == MALFORMED and ending.url.secure)


def _only_private(addresses: list[str]) -> bool:
    return bool(addresses) and all(map(is_private, addresses))


def _only_loopback(addresses: list[str]) -> bool:
    parsed = map(parse_ip, addresses)
    return bool(addresses) and all(each and (each.is_loopback or each.is_unspecified) for each in parsed)
