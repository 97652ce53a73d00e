"""Finding nettests, and calling them so that a faulty one costs only its own result."""

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from twisted.internet.defer import CancelledError, Deferred
from twisted.logger import Logger
from twisted.plugin import getPlugins
from zope.interface.exceptions import Invalid
from zope.interface.verify import verifyObject

from daemonkit.errors import quoted
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Arguments, INettest, TestKeys, Unavailable, Verdict
from ooniprobe_ctl.nettests.net.failures import Failed, in_words, within

# The built-in nettests all end sooner by themselves.
MAX_SECONDS = 3700

_BUILT_IN = (
    "web_connectivity",
    "dns_consistency",
    "http_requests",
    "http_invalid_request_line",
    "http_header_field_manipulation",
    "tcp_connect",
    "sni_blocking",
    "vanilla_tor",
    "bridge_reachability",
    "torsf",
)
_log = Logger()


def discover() -> dict[str, INettest]:
    """The built-in nettests and those in ``twisted.plugins``, by id. A faulty plugin is logged."""
    found: dict[str, INettest] = {name: import_module(f"{__package__}.{name}").nettest for name in _BUILT_IN}
    for plugin in getPlugins(INettest):
        if fault := _fault(plugin, found):
            _log.warn("Ignoring the nettest {name}: {fault}", name=type(plugin).__name__, fault=fault)
        else:
            found[plugin.id] = plugin
    return found


def _fault(plugin: INettest, found: Mapping[str, INettest]) -> str | None:
    try:
        verifyObject(INettest, plugin)
    except Invalid as error:
        return " ".join(str(error).split())
    if not isinstance(plugin.aliases, list | tuple):
        return "its aliases are not a list"
    for name in (plugin.id, *plugin.aliases):
        if not (isinstance(name, str) and re.fullmatch(r"[a-z0-9_]{1,64}", name)):
            return "an id is up to 64 lower-case letters, digits and underscores"
        if find(found, name):
            return f"the id {name} is taken"
    if not re.fullmatch(r"[0-9A-Za-z_.+-]{1,32}", str(plugin.version)):
        return "a version is up to 32 letters, digits and the signs _.+-"
    return None if plugin.type in ("blocking", "manipulation") else "its type is not blocking or manipulation"


def find(nettests: Mapping[str, INettest], name: str) -> INettest | None:
    """The nettest with this id or alias, in which hyphens may stand for underscores."""
    name = name.lower().replace("-", "_")
    return nettests.get(name) or next((each for each in nettests.values() if name in each.aliases), None)


def check_arguments(nettest: INettest, given: Mapping[str, Any]) -> dict[str, Any]:
    """Parse every argument but ``urllist``, and add the defaults. The ValueError names the bad one."""
    checked = {name: argument.default for name, argument in nettest.arguments.items()}
    for name, value in given.items():
        if name not in checked:
            raise ValueError(f"{nettest.id} has no argument {quoted(name)}")
        if value is not None:
            try:
                checked[name] = nettest.arguments[name].parse(value)
            except (TypeError, ValueError) as error:
                raise ValueError(f"invalid argument {quoted(name)}: {error}") from None
    return checked


def measure(
    nettest: INettest, context: Context, target: str | None = None, arguments: Arguments | None = None
) -> Deferred[TestKeys]:
    """The ``test_keys`` for one input. It fails only by being cancelled, which ends all its work.

    ``target`` comes from ``parse_input``, and ``arguments`` from `check_arguments`.
    """

    async def attempt() -> TestKeys:
        checked = check_arguments(nettest, {}) if arguments is None else arguments
        try:
            return await within(context.reactor, MAX_SECONDS, nettest.measure(context, target, checked))
        except CancelledError:
            raise
        except Unavailable as lack:
            return {"failure": f"missing-{lack.missing}", **lack.keys, "x_skipped": str(lack)}
        except Failed as failed:
            return {"failure": failed.failure, "x_aborted": True}
        except Exception as error:
            _log.failure("The nettest {name} failed", name=nettest.id)
            return {"failure": f"unknown_failure: {type(error).__name__}", "x_aborted": True}

    return Deferred.fromCoroutine(attempt())


def explain(nettest: INettest, measurement: Mapping[str, Any]) -> Verdict:
    """The verdict on a measurement, of which only ``input`` and ``test_keys`` are read. It never raises."""
    try:
        keys = measurement["test_keys"]
        if "x_skipped" in keys:
            return Verdict("skipped", str(keys["x_skipped"]))
        if "x_aborted" in keys:
            return Verdict("unknown", f"The test broke off: {in_words(keys['failure'])}.")
        verdict: Verdict = nettest.explain(measurement)
    except Exception:
        return Verdict("unknown", f"This measurement is not in the form that {nettest.id} writes.")
    return verdict
