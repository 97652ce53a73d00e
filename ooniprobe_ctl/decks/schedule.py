"""Runs each deck whose file says ``@daily``, once a day."""

from pathlib import Path

import msgspec
from twisted.internet.interfaces import IReactorTime
from twisted.logger import Logger

from daemonkit.errors import UserError
from daemonkit.files import write_atomically
from ooniprobe_ctl.consent import Wishes
from ooniprobe_ctl.decks.deckfile import Deck
from ooniprobe_ctl.decks.library import DeckLibrary
from ooniprobe_ctl.disk import Disk
from ooniprobe_ctl.results.folder import read_versioned
from ooniprobe_ctl.runs import CannotStart, Runner

CHECK_SECONDS = 60
DAY = 24 * 3600
VERSION = 1

_log = Logger()


class _Stored(msgspec.Struct):
    version: int = VERSION
    last_runs: dict[str, float] = {}


class Schedule:
    """It keeps its own file, so that deleting a result does not make its deck due again."""

    def __init__(
        self, path: Path, clock: IReactorTime, disk: Disk, library: DeckLibrary, runner: Runner
    ) -> None:
        self._path, self._clock, self._disk, self._library, self._runner = path, clock, disk, library, runner
        self._stored = read_versioned(path, _Stored, VERSION) if path.exists() else _Stored()

    async def start_due_deck(self) -> None:
        try:
            decks = await self._disk.read(self._library.decks)
            due = next(filter(self._is_due, decks), None)
            if due is None or self._runner.deck_is_running:
                return
            # Noted first, so that a deck that fails is not tried every minute.
            self._stored.last_runs[due.id] = self._clock.seconds()
            await self._disk.write(write_atomically, self._path, msgspec.json.encode(self._stored))
            await self._runner.start(await self._disk.read(self._library.plan, due.path), Wishes())
        except (UserError, CannotStart, OSError) as error:
            _log.error("A daily deck did not start: {error}", error=str(error))

    def _is_due(self, deck: Deck) -> bool:
        last = self._stored.last_runs.get(deck.id)
        # A last run far in the future means that the clock was wrong then, or is now.
        return deck.daily and (last is None or abs(self._clock.seconds() - last) >= DAY)
