"""Every daemon on loopback, with sample data and no outside service.

Each module here has ``prepare(directory) -> list[Exhibit]``, which writes its sample data.
"""

import socket
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Exhibit:
    """A process to start. The next one starts when this one's ``url`` answers ``/healthz``."""

    name: str
    # What follows the Python interpreter, such as ["-m", "waypost", "oonid", ...].
    arguments: Sequence[str]
    url: str
    # Shell commands for the user to try. Each must succeed, in this order.
    suggestions: Sequence[str] = ()


def choose_port(usual: int) -> int:
    """``usual``, or any free port if another program has that one."""
    try:
        probe = socket.create_server(("127.0.0.1", usual))
    except OSError:
        probe = socket.create_server(("127.0.0.1", 0))
    with probe:
        return int(probe.getsockname()[1])
