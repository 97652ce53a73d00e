"""The built-in tester: a bridge works if a real tor bootstraps through it."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from twisted.internet.defer import Deferred, DeferredList, DeferredSemaphore
from twisted.internet.threads import deferToThread
from twisted.logger import Logger
from zope.interface import implementer

from daemonkit.textfile import read_lines
from daemonkit.tor import Tor, TorError, TorTimeout
from daemonkit.torrc import find_program
from rdsys.testers.config import TorTesterConfig
from rdsys.testers.destinations import may_dial
from rdsys.testers.interface import ITester, TesterError, Verdict, plain_words

__all__ = ["TorTester", "TorTesterConfig"]

# The public directory is kept between tests, to spare each bridge from sending megabytes of it.
_KEPT_FILES = ("cached-certs", "cached-microdesc-consensus", "cached-microdescs", "cached-microdescs.new")

_log = Logger()


@implementer(ITester)
class TorTester:
    """Raises UserError if tor is not installed or the ``torrc_file`` cannot be read."""

    def __init__(
        self, reactor: Any, config: TorTesterConfig, directory: Path, *, allow_private: bool = False
    ) -> None:
        find_program("tor")
        self._reactor, self._allow_private = reactor, allow_private
        self._timeout = config.timeout_seconds
        lines = read_lines(Path(config.torrc_file), trailing_comments=False) if config.torrc_file else []
        self._torrc = [line for _, line in lines]
        self._turns = DeferredSemaphore(config.concurrency)
        self._idle_folders = [directory.absolute() / f"tor-{number}" for number in range(config.concurrency)]
        self._warned: set[str] = set()

    def test(self, lines: Sequence[str]) -> Deferred[Mapping[str, Verdict]]:
        return Deferred.fromCoroutine(self._test_all(lines))

    async def _test_all(self, lines: Sequence[str]) -> Mapping[str, Verdict]:
        # Cancelling starts from the back of the queue, so that no waiting line takes a turn just freed.
        runs = [Deferred.fromCoroutine(self._test_in_turn(line)) for line in lines]
        outcomes: list[Any] = await DeferredList(runs[::-1], consumeErrors=True)
        verdicts, faults = {}, []
        for line, (succeeded, outcome) in zip(lines, outcomes[::-1], strict=True):
            if not succeeded:
                outcome.trap(TesterError)
                faults.append(outcome.value)
            elif outcome is not None:
                verdicts[line] = outcome
        if faults and not verdicts:
            raise faults[0]
        return verdicts

    async def _test_in_turn(self, line: str) -> Verdict | None:
        await self._turns.acquire()
        folder = self._idle_folders.pop()
        try:
            if not await may_dial(self._reactor, line, allow_private=self._allow_private):
                return None
            try:
                tor = Tor(self._reactor, torrc=self._torrc, bridge=line, data_dir=folder, socks=False)
            except TorError as error:
                self._warn_once(plain_words(str(error)))
                return None
            await deferToThread(_forget_bridge, folder)
            try:
                return await self._bootstrap(tor)
            finally:
                await deferToThread(_forget_bridge, folder)
        except OSError as error:
            raise TesterError(f"cannot use the folder {folder}: {error.strerror}") from None
        finally:
            self._idle_folders.append(folder)
            self._turns.release()

    async def _bootstrap(self, tor: Tor) -> Verdict:
        try:
            async with tor:
                await tor.bootstrap(self._timeout, patient=False)
        except TorError as error:
            if tor.problem:
                cause = f"tor could not connect: {plain_words(tor.problem)}"
            elif isinstance(error, TorTimeout) and tor.progress.percent:
                cause = f"tor reached only {tor.progress.percent}% in {self._timeout:g} s"
            elif "Bridge line" in str(error):
                cause = "tor does not accept the bridge line"
            else:
                # Tor never got as far as the bridge, so the bridge is not to blame.
                raise TesterError(plain_words(str(error))) from None
            return Verdict(False, self._reactor.seconds(), error=cause)
        return Verdict(True, self._reactor.seconds())

    def _warn_once(self, cause: str) -> None:
        # The cause may name a transport that a bridge's operator made up, so there is no end to them.
        if cause not in self._warned and len(self._warned) < 20:
            self._warned.add(cause)
            _log.warn("Leaving some bridges untested: {cause}", cause=cause)


def _forget_bridge(folder: Path) -> None:
    """Tor's other files name the last bridge, and would let the next run use what it knew of it."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name not in _KEPT_FILES:
            path.unlink(missing_ok=True)
