"""Runs a program until standard input closes, then ends it and its children and removes their folder.

``python tor_keeper.py FOLDER PROGRAM...`` stands between a daemon and its tor. The kernel closes
the pipe however the daemon ends, so even kill -9 leaves nothing behind. It imports only the
standard library, to stay small.
"""

import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_GRACE_SECONDS = 2


def _keep(folder: str, command: list[str]) -> int:
    # A signal to the daemon's whole process group must not cut the cleaning short.
    os.setsid()
    try:
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
        signal.signal(signal.SIGTERM, lambda *_: child.terminate())
        threading.Thread(target=_end_when_input_closes, args=[child], daemon=True).start()
        status = child.wait()
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        return status if status >= 0 else 128 - status
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _end_when_input_closes(child: "subprocess.Popen[bytes]") -> None:
    os.read(0, 1)
    child.terminate()
    threading.Event().wait(_GRACE_SECONDS)
    child.kill()


if __name__ == "__main__":
    sys.exit(_keep(sys.argv[1], sys.argv[2:]))
