"""web_connectivity: fetch a page, have a control fetch it too, and say at which step they part."""

from ooniprobe_ctl.nettests.web_connectivity.measuring import WebConnectivity
from ooniprobe_ctl.nettests.web_connectivity.rules import judge

__all__ = ["judge"]

nettest = WebConnectivity()
