"""systemd's readiness and socket activation protocols. Both do nothing outside systemd."""

import os
import socket
from contextlib import suppress

_FIRST_DESCRIPTOR = 3


def notify(state: str) -> None:
    """Send a state such as ``READY=1`` to the service manager."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def activated_endpoints() -> list[str]:
    """A ``fd:N`` listener for each socket that systemd passed to this process."""
    if os.environ.get("LISTEN_PID") != str(os.getpid()):
        return []
    return [f"fd:{_FIRST_DESCRIPTOR + index}" for index in range(int(os.environ.get("LISTEN_FDS", "0")))]
