"""systemd's readiness and socket activation protocols. Both do nothing outside systemd."""

import os
import socket
from contextlib import suppress

from twisted.internet.endpoints import _SystemdParser


def notify(state: str) -> None:
    """Send a state such as ``READY=1`` to the service manager."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def activated_endpoints() -> list[str]:
    """A ``fd:N`` listener for each socket that systemd passed to this process."""
    # Importing Twisted's endpoints takes LISTEN_FDS out of the environment, and leaves the list here.
    return [f"fd:{descriptor}" for descriptor in _SystemdParser._sddaemon.inheritedDescriptors()]
