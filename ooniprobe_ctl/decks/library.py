"""The folders of decks: listing them, generating one, and finding a deck's inputs. All of it blocks."""

import os
import re
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import count
from pathlib import Path

import yaml
from twisted.logger import Logger

from daemonkit import textfile
from daemonkit.errors import UserError
from daemonkit.files import write_atomically
from daemonkit.textfile import FileError
from ooniprobe_ctl.countries import country_names
from ooniprobe_ctl.decks.deckfile import Deck, Step, read_deck
from ooniprobe_ctl.nettests import INettest
from ooniprobe_ctl.plans import Plan, Task
from ooniprobe_ctl.resources import STARTER_LIST, Resources
from ooniprobe_ctl.urllists import Inputs, derive_inputs, list_lines

_SUFFIXES = (".yaml", ".yml", ".deck")
_CITIZEN_LAB = re.compile(r"\$citizenlab_(global|[a-z]{2}|\$\{probe_cc\})_urls", re.IGNORECASE)
_log = Logger()


class DeckLibrary:
    def __init__(
        self, folders: Sequence[Path], nettests: Mapping[str, INettest], resources: Resources
    ) -> None:
        """Generated decks go into the last folder. Of two decks with one id, the first is used."""
        self._folders, self._nettests, self._resources = folders, nettests, resources
        self._reported: set[str] = set()

    def paths(self) -> dict[str, Path]:
        found: dict[str, Path] = {}
        for folder in self._folders:
            try:
                files = sorted(folder.iterdir())
            except OSError:
                raise UserError(f'Could not find directory "{folder.name}"') from None
            for path in files:
                if path.suffix.lower() in _SUFFIXES and path.name[0] != "." and path.name.isprintable():
                    found.setdefault(path.stem, path)
        return found

    def decks(self) -> list[Deck]:
        """A deck that cannot be read is logged once, and costs only itself."""
        readable = []
        for path in self.paths().values():
            try:
                readable.append(read_deck(path, self._nettests))
            except FileError as error:
                if str(error) not in self._reported:
                    self._reported.add(str(error))
                    _log.error("Leaving out a deck: {error}", error=str(error))
        return readable

    def countries(self) -> list[str]:
        """Those whose lists some deck names."""
        files = (step.file or "" for deck in self.decks() for step in deck.steps)
        return sorted(
            {found[1].lower() for found in map(_CITIZEN_LAB.fullmatch, files) if found and len(found[1]) == 2}
        )

    def generate(self, country: str) -> str:
        """The id of a deck for this country, or for none if it is ZZ. An edited deck is left alone."""
        content = _standard_deck(country)
        taken = self.paths()
        for number in count(1):
            deck_id = f"deck-{country.lower()}" + (f"-{number}" if number > 1 else "")
            if deck_id not in taken:
                write_atomically(self._folders[-1] / f"{deck_id}.yaml", content)
                break
            if taken[deck_id].read_bytes() == content:
                break
        return deck_id

    def plan(self, path: Path) -> Plan:
        """Raises UserError if the deck or one of its input files cannot be read."""
        deck = read_deck(path, self._nettests)
        tasks = [self._task(deck, step) for step in deck.steps]
        return Plan("deck", deck.id, tasks, deck.wishes, warnings=deck.warnings)

    def _task(self, deck: Deck, step: Step) -> Task:
        task = Task(step.nettest, step.arguments, source=step.file or "the url", annotations=step.annotations)
        if not step.nettest.takes_input:
            return task
        if step.file is None:
            task.inputs = derive_inputs([(1, step.url or "")], step.nettest.parse_input)
        elif not (variable := _CITIZEN_LAB.fullmatch(step.file)):
            task.inputs = _read_inputs(self._input_file(deck, step.file), step.nettest)
        elif variable[1].startswith("$"):
            task.inputs, task.inputs_for_country = Inputs(), partial(self._test_list, step.nettest)
        else:
            task.inputs = self._test_list(step.nettest, variable[1].lower())
        return task

    def _test_list(self, nettest: INettest, name: str) -> Inputs:
        path = self._resources.downloaded_list(name) or (STARTER_LIST if name == "global" else None)
        if path:
            return _read_inputs(path, nettest)
        place = country_names().get(name.upper())
        return Inputs(why_empty=f"no list for {place} is downloaded" if place else "the country is unknown")

    def _input_file(self, deck: Deck, name: str) -> Path:
        """Only in the deck's folder or ``inputs``, lest a stranger's deck send any file's lines to DNS."""
        folders = [deck.path.parent.resolve(), self._resources.inputs_dir.resolve()]
        relative = "tor_bridge_lines.txt" if name == "$tor_bridge_lines" else name.replace("\\", "/")
        # Old decks hold absolute paths on the machines that made them.
        for choice in (relative, relative.rpartition("/")[2]) if name.isprintable() else ():
            for folder in folders:
                path = Path(os.path.realpath(folder / choice))
                if any(map(path.is_relative_to, folders)) and os.path.isfile(path):
                    return path
        raise UserError(f'unable to find input file "{relative[:200]}"')


def _read_inputs(path: Path, nettest: INettest) -> Inputs:
    try:
        return derive_inputs(list_lines(textfile.read_text(path)), nettest.parse_input)
    except ValueError as error:
        raise FileError(path.name, str(error)) from None


def _standard_deck(country: str) -> bytes:
    """It has no schedule, since only the user may decide that a machine measures unattended."""
    place = country_names().get(country)
    lists = [country.lower(), "global"] if place else ["global"]
    tasks = [{"test_name": "http_invalid_request_line"}, {"test_name": "http_header_field_manipulation"}]
    tasks += [{"test_name": "web_connectivity", "file": f"$citizenlab_{name}_urls"} for name in lists]
    sites = f"the sites listed for {place} and for the world" if place else "the sites listed for the world"
    deck = {
        "name": f"Deck for {place or 'any country'}",
        "description": f"Two checks for tampering, then {sites}.",
        "tasks": [{"ooni": task} for task in tasks],
    }
    return yaml.safe_dump(deck, sort_keys=False, allow_unicode=True, width=200).encode()
