"""dns_consistency: whether resolvers here answer as a control resolver does."""

from collections.abc import Mapping
from contextlib import suppress
from ipaddress import ip_address
from typing import Any

from daemonkit.addresses import join_host_port, parse_ip
from ooniprobe_ctl.nettests.arguments import endpoint, helper_at, helper_endpoint
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, Arguments, Nettest, TestKeys, Verdict
from ooniprobe_ctl.nettests.net.dns import addresses_in, system_server
from ooniprobe_ctl.nettests.net.failures import NO_ANSWER, Failed, in_words, together
from ooniprobe_ctl.nettests.net.recorder import Recorder
from ooniprobe_ctl.nettests.net.urls import host_of, is_private

MAX_RESOLVERS = 64

Server = tuple[str, int]

_LIST_BY_ERROR: dict[object, str] = {
    "dns_lookup_error": "failures",
    "no_answer": "failures",
    False: "successful",
    "reverse_match": "successful",
    True: "inconsistent",
}


def _resolvers(value: Any) -> list[Server]:
    listed = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(listed, list) or not 0 < len(listed) <= MAX_RESOLVERS:
        raise ValueError(f"expected a list of 1 to {MAX_RESOLVERS} resolvers, each HOST or HOST:PORT")
    return list(dict.fromkeys(endpoint(each, 53) for each in listed))


class DnsConsistency(Nettest):
    id = "dns_consistency"
    name = "DNS Consistency"
    description = "Compares your resolver's answer for each name with a control resolver's"
    version = "0.7.0"
    helper = "dns"
    arguments = {
        "backend": Argument("The control resolver's HOST:PORT, in place of the bouncer's", helper_endpoint),
        "resolvers": Argument(
            "The resolvers to test, each HOST or HOST:PORT (default: your own)", _resolvers
        ),
    }

    def parse_input(self, line: str) -> str:
        if parse_ip(host := host_of(line)):
            raise ValueError("an IP address has no name to look up")
        return host

    async def measure(self, context: Context, target: str, arguments: Arguments) -> TestKeys:
        control = helper_at(self, context, arguments, lambda address: endpoint(address, 53))
        tested = arguments["resolvers"] or [context.resolver or system_server()]
        recorder = Recorder(context)
        expected, *answers = await together(_ask(recorder, target, each) for each in [control, *tested])
        errors = await together(
            _compare(recorder, (control, expected), each) for each in zip(tested, answers, strict=True)
        )
        by_resolver = dict(zip(map(_label, tested), errors, strict=True))
        keys: TestKeys = {"successful": [], "failures": [], "inconsistent": []}
        for resolver, error in by_resolver.items():
            if error is not None:
                keys[_LIST_BY_ERROR[error]].append(resolver)
        return keys | {
            "errors": by_resolver,
            "control_resolver": join_host_port(*control),
            "test_resolvers": list(by_resolver),
            "queries": recorder.queries,
        }

    def explain(self, measurement: Mapping[str, Any]) -> Verdict:
        keys = measurement["test_keys"]
        lookups = [each for each in keys["queries"] if each["query_type"] == "A"]
        control = next(each for each in lookups if each["resolver_address"] == keys["control_resolver"])
        tested = [each for each in lookups if each is not control]
        evidence = [_in_words(f"The resolver {each['resolver_address']}", each) for each in tested]
        evidence.append(_in_words("The control", control))
        if control["failure"]:
            if str(control["failure"]).startswith("dns_n") and keys["failures"] == keys["test_resolvers"]:
                return Verdict("down", "The name has no address for the control either.", evidence)
            return Verdict("unknown", "The control gave no address to compare with.", evidence)
        if keys["inconsistent"]:
            if any(map(_is_private_answer, tested)) and not _is_private_answer(control):
                return Verdict("blocked", "A resolver gave a private address for a public name.", evidence)
            evidence.append("Large sites give different addresses in different places, so this is not proof.")
            return Verdict("anomaly", "A resolver's answer differs from the control's.", evidence)
        if keys["failures"]:
            return Verdict("anomaly", "A resolver gave no address, though the control has one.", evidence)
        return Verdict("ok", "The answers agree with the control's.", evidence)


async def _ask(recorder: Recorder, name: str, server: Server) -> list[str] | None:
    """None stands for an error."""
    try:
        return addresses_in(await recorder.query(name, "A", server))
    except Failed as failed:
        return [] if failed.failure == NO_ANSWER else None


async def _compare(
    recorder: Recorder, control: tuple[Server, list[str] | None], tested: tuple[Server, list[str] | None]
) -> str | bool | None:
    (control_server, expected), (server, found) = control, tested
    if not found:
        return "dns_lookup_error" if found is None else "no_answer"
    if not expected:
        return None
    if set(found) & set(expected):
        return False
    names = await together(
        [_name_of(recorder, found[0], server), _name_of(recorder, expected[0], control_server)]
    )
    return "reverse_match" if names[0] and names[0] == names[1] else True


async def _name_of(recorder: Recorder, address: str, server: Server) -> str | None:
    with suppress(Failed):
        answers = await recorder.query(ip_address(address).reverse_pointer, "PTR", server)
        return str(next(each["hostname"] for each in answers if each["answer_type"] == "PTR")).lower()
    return None


def _label(server: Server) -> str:
    return server[0] if server[1] == 53 else join_host_port(*server)


def _is_private_answer(lookup: Mapping[str, Any]) -> bool:
    return any(map(is_private, addresses_in(lookup["answers"])))


def _in_words(who: str, lookup: Mapping[str, Any]) -> str:
    if lookup["failure"]:
        return f"{who} gave no address: {in_words(lookup['failure'])}."
    return f"{who} gave {', '.join(addresses_in(lookup['answers'])[:8])}."


nettest = DnsConsistency()
