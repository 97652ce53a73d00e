"""What the three nettests that start a tor have in common."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from daemonkit.tor import MissingProgram, Tor, TorError, TorTimeout
from ooniprobe_ctl.nettests.arguments import seconds
from ooniprobe_ctl.nettests.context import Context
from ooniprobe_ctl.nettests.interface import Argument, TestKeys, Unavailable, Verdict
from ooniprobe_ctl.nettests.net.failures import TIMEOUT, in_words

_PATH = re.compile(r"""(?<=[\s"'(])/[^\s"')]+""")


def timeout_argument(default: int) -> Argument:
    return Argument(f"The most seconds to wait for tor (default: {default})", seconds, default)


@dataclass(frozen=True)
class Bootstrap:
    keys: TestKeys
    failure: str | None
    seconds: float
    log: list[str]
    transport_log: str

    def timed_keys(self) -> TestKeys:
        """For the nettests that take no input."""
        return self.keys | {"failure": self.failure, "bootstrap_time": self.seconds, "tor_logs": self.log}


async def bootstrap(
    context: Context,
    timeout: float,
    known: TestKeys,
    *,
    bridge: str | None = None,
    transport_arguments: Sequence[str] = (),
    data_dir: Path | None = None,
) -> Bootstrap:
    """Run a tor until it is ready, and stop it. ``known`` joins the keys. Raises Unavailable."""
    keys = known | {"timeout": timeout, "success": None, "error": None, "tor_version": None}
    keys |= {"tor_progress": 0, "tor_progress_tag": None, "tor_progress_summary": None}
    try:
        tor = Tor(
            context.reactor,
            torrc=context.tor.torrc,
            bridge=bridge,
            transport_arguments=transport_arguments,
            data_dir=data_dir,
            socks=False,
        )
    except MissingProgram as missing:
        keys["error"] = f"missing-{missing.program}"
        raise Unavailable(missing.program, f"Not run: {missing}.", keys) from None
    except TorError as error:
        keys["error"] = "missing-transport"
        raise Unavailable("transport", f"Not run: {error}.", keys) from None
    start, failure, taken = context.reactor.seconds(), None, 0
    async with tor:
        try:
            await tor.bootstrap(timeout)
            taken = context.reactor.seconds() - start
        except TorTimeout:
            keys["error"], failure = "timeout-reached", TIMEOUT
        except TorError as error:
            keys["error"], failure = "unknown-error", f"unknown_failure: {_without_paths(str(error))}"
    keys |= {
        "success": failure is None,
        "tor_version": tor.version,
        "tor_progress": tor.progress.percent,
        "tor_progress_tag": tor.progress.tag,
        "tor_progress_summary": tor.progress.summary,
        "x_tor_problem": tor.problem or (failure if failure != TIMEOUT else None),
    }
    log = [_without_paths(line) for line in tor.log]
    return Bootstrap(keys, failure, taken, log, _without_paths(tor.transport_log))


def _without_paths(log: str) -> str:
    """A folder's path may hold the user's name."""
    return _PATH.sub("[path]", log)


def verdict(keys: Mapping[str, Any], way: str, caveat: str) -> Verdict:
    """``way`` finishes the sentence "Tor connected", and ``caveat`` says what else a failure may mean."""
    if keys["success"]:
        taken = f" in {keys['bootstrap_time']:.1f} s" if keys.get("bootstrap_time") else ""
        return Verdict("ok", f"Tor connected {way}{taken}.")
    evidence = [f"Tor got to {keys['tor_progress']}%: {keys['tor_progress_summary']}."]
    if problem := keys.get("x_tor_problem"):
        evidence.append(f"It reported: {in_words(problem)}.")
    if keys["error"] == "timeout-reached":
        return Verdict(
            "anomaly", f"Tor did not connect {way} within {keys['timeout']} s.", [*evidence, caveat]
        )
    if not keys["tor_progress"]:
        return Verdict("unknown", "Tor did not start, so nothing was learnt.", evidence[1:])
    return Verdict("anomaly", f"Tor could not connect {way}.", [*evidence, caveat])
