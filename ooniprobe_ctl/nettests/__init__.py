"""The measurement engine: the nettest interface, what a nettest is given, and the built-in nettests.

Importing this package installs no reactor, so a Twisted plugin file may import it.
"""

from ooniprobe_ctl.nettests.context import Context, Helper, Timeouts, TorSettings
from ooniprobe_ctl.nettests.engine import check_arguments, discover, explain, find, measure
from ooniprobe_ctl.nettests.interface import (
    Argument,
    Arguments,
    INettest,
    Nettest,
    Status,
    TestKeys,
    Unavailable,
    Verdict,
)
from ooniprobe_ctl.nettests.net.browser import Browser
from ooniprobe_ctl.nettests.net.failures import Failed
from ooniprobe_ctl.nettests.net.recorder import Recorder, find_resolver_ip
from ooniprobe_ctl.nettests.net.tls import Trust
from ooniprobe_ctl.nettests.net.urls import Url

__all__ = [
    "Argument",
    "Arguments",
    "Browser",
    "Context",
    "Failed",
    "Helper",
    "INettest",
    "Nettest",
    "Recorder",
    "Status",
    "TestKeys",
    "Timeouts",
    "TorSettings",
    "Trust",
    "Unavailable",
    "Url",
    "Verdict",
    "check_arguments",
    "discover",
    "explain",
    "find",
    "find_resolver_ip",
    "measure",
]
