from tests.ooniprobe_ctl.simulation.fixtures import authority, internet, lab, serve, serve_dns  # noqa: F401
