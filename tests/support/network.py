"""A private network namespace for the whole test process, with no route out."""

import ctypes
import fcntl
import socket
import struct
import subprocess

from tests.support.needs import lacking, program

_CLONE_NEWNET = 0x40000000
_SIOCSIFFLAGS = 0x8914
_UP_LOOPBACK_RUNNING = 0x49

_isolated = False


def isolate():
    """Move this process, and so its children, into a new namespace if it has the right to."""
    global _isolated
    unshare = getattr(ctypes.CDLL(None), "unshare", None)
    if unshare is not None and unshare(_CLONE_NEWNET) == 0:
        with socket.socket() as control:
            fcntl.ioctl(control, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _UP_LOOPBACK_RUNNING))
        _isolated = True


def require_isolation():
    """For tests that take fixed ports, add addresses, or run programs that would call out."""
    if not _isolated:
        lacking("this test needs a private network namespace: run pytest as root on Linux")


def ip(*arguments):
    require_isolation()
    subprocess.run([program("ip", "iproute2"), *arguments], check=True)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
