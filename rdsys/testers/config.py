"""The built-in tester's section of the config."""

from typing import Annotated

import msgspec


class TorTesterConfig(msgspec.Struct, frozen=True, kw_only=True):
    """``backend.tor_tester``. An empty object chooses the built-in tester with these defaults."""

    # More lines for each tor, such as the authorities of a test network.
    torrc_file: str = ""
    timeout_seconds: Annotated[float, msgspec.Meta(ge=1, le=3600)] = 120
    concurrency: Annotated[int, msgspec.Meta(ge=1, le=25)] = 4
