"""oonid reaches ooni-helpers as an onion service, on the private Tor network."""

import pytest

from tests.ooniprobe_ctl.conftest import lab, site  # noqa: F401
from tests.ooniprobe_ctl.lab import collected, ended, get, start
from tests.support.daemons import wait_for
from tests.support.tor import onion_url

# ruff: noqa: F811

pytestmark = pytest.mark.xdist_group("tor")


def test_the_bouncer_the_control_and_the_collector_work_by_httpo(tor_network, lab, site, daemons):
    helpers = lab.start_helpers(daemons, "--onion", "--tor-control", tor_network.control)
    bouncer = onion_url(helpers).replace("http://", "httpo://")
    # Such a bouncer is not on loopback, so the probe would ask a public service for its address.
    local_lookup = ["--ip-lookup-url", f"{site.url}/address"]
    oonid = lab.start_oonid(daemons, "--tor-socks", tor_network.socks, *local_lookup, bouncer=bouncer)

    def measure_with_a_control():
        # A fresh descriptor takes a moment to reach the directory that the client asks.
        tor_network.forget_descriptors()
        summary = ended(oonid, start(oonid, "/tests/web_connectivity", urllist=[lab.url("forum")]), 150)
        return summary["counts"] == {"blocked": 1} and summary["id"]

    result_id = wait_for(measure_with_a_control, 150)
    wait_for(lambda: get(oonid, f"/results/{result_id}")["submitted"], 150)
    (measurement,) = get(oonid, f"/results/{result_id}/measurements")
    assert measurement in collected(helpers)
    assert measurement["test_helpers"] == {"backend": {"address": bouncer, "type": "onion"}}
    assert get(oonid, f"/results/{result_id}")["collector-address"] == bouncer
