"""What each of the eight commands needs in order to start, and the ways of running one."""

import json

from tests.support.daemons import BIN
from tests.support.needs import DATA

RUNNERS = {
    "waypost": [BIN / "waypost"],
    "twistd -n": [BIN / "twistd", "-n", "--pidfile="],
    "twistd": [BIN / "twistd"],
    "twist": [BIN / "twist", "--log-format=text"],
}
RDSYS_TOKENS = {"https": "https-token-for-tests", "moat": "moat-token-for-tests"}


def rdsys_config(authority=DATA / "tor-0.4.9", **backend):
    """A config for all three rdsys commands, on the six bridges of the private Tor network."""
    return {
        "backend": {
            "networkstatus_file": f"{authority}/networkstatus-bridges",
            "descriptors_file": f"{authority}/cached-descriptors",
            "extrainfo_file": f"{authority}/cached-extrainfo",
            "allow_private_addresses": True,
            "distribution_proportions": {"https": 1, "moat": 1},
            "api_tokens": RDSYS_TOKENS,
            **backend,
        }
    }


def required_arguments(command, directory, **backend):
    """Without ``backend``, a distributor finds no backend, since nothing listens on port 9."""
    if not command.startswith("rdsys"):
        return []
    config = directory / f"{command}.json"
    config.write_text(json.dumps(rdsys_config(**{"web_api": {"api_address": "127.0.0.1:9"}} | backend)))
    return ["--config", config]
