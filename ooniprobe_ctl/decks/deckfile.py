"""Reads both legacy forms of deck: the list of ``options``, and the mapping with ``tasks``."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from daemonkit import textfile
from daemonkit.errors import quoted
from daemonkit.textfile import FileError
from ooniprobe_ctl.backend import base_url
from ooniprobe_ctl.consent import Wishes
from ooniprobe_ctl.nettests import Arguments, INettest, check_arguments, find

MAX_DECK_BYTES = 256 * 1024
MAX_TASKS = 100
MAX_ANNOTATIONS = 50

_NULLS = ("", "~", "null", "none")
_FALSES = (*_NULLS, "0", "false", "no", "off")
_SHORT_OPTIONS = {"f": "file", "u": "url", "b": "backend", "t": "timeout"}
_DNS_SHORT_OPTIONS = _SHORT_OPTIONS | {"t": "testresolvers"}
# YAML reserves @, but people write the schedule as they would in a crontab.
_BARE_SCHEDULE = re.compile(r"^(schedule\s*:\s+)(@\w+)", re.IGNORECASE | re.MULTILINE)
_COMMENT_LINE = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_LINE_END_SPACE = re.compile(r"(?<![ \t])[ \t]++$", re.MULTILINE)


@dataclass(frozen=True)
class Step:
    nettest: INettest
    arguments: Arguments
    annotations: Mapping[str, str]
    file: str | None
    url: str | None


@dataclass
class Deck:
    path: Path
    name: str
    description: str = ""
    daily: bool = False
    wishes: Wishes = field(default_factory=Wishes)
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def id(self) -> str:
        return self.path.stem

    @property
    def nettests(self) -> list[str]:
        return list(dict.fromkeys(step.nettest.id for step in self.steps))


def read_deck(path: Path, nettests: Mapping[str, INettest]) -> Deck:
    """Raises FileError. A nettest or an option that we do not have is only a warning."""
    document = _load_yaml(path)
    if document is None:
        raise FileError(path.name, "the file is empty")
    deck = Deck(path, path.stem)
    try:
        tasks = (
            document if isinstance(document, list) else _read_heading(deck, _mapping(document, "the deck"))
        )
        if not isinstance(tasks, list) or not 0 < len(tasks) <= MAX_TASKS:
            raise ValueError(f"expected a list of 1 to {MAX_TASKS} tasks")
        for number, task in enumerate(tasks, 1):
            try:
                _read_task(deck, _mapping(task, "it"), nettests)
            except ValueError as error:
                raise ValueError(f"task {number}: {error}") from None
    except ValueError as error:
        raise FileError(path.name, str(error)) from None
    if not deck.steps:
        raise FileError(path.name, "oonid has none of this deck's nettests")
    return deck


def _load_yaml(path: Path) -> Any:
    # A deck copied from a web page has no-break spaces.
    text = textfile.read_text(path, MAX_DECK_BYTES).rstrip("\x1a").replace("\u00a0", " ")
    text = _COMMENT_LINE.sub("", text)
    text = _BARE_SCHEDULE.sub(r'\1"\2"', _LINE_END_SPACE.sub("", text))
    try:
        # This loader builds only text, lists and mappings, whatever tags the file has.
        return yaml.load(textfile.require_decoded(text, path.name), yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        cause = "indent with spaces, and not tabs" if "'\\t'" in str(error.problem) else error.problem
        raise FileError(path.name, f"not valid YAML: {cause}", line) from None
    except (yaml.YAMLError, RecursionError, ValueError, OverflowError):
        raise FileError(
            path.name, "not valid YAML: it holds a control character, or nests too deeply"
        ) from None


def _read_heading(deck: Deck, fields: dict[str, Any]) -> object:
    deck.name = _text(fields, "name") or deck.name
    deck.description = _text(fields, "description") or ""
    schedule = _text(fields, "schedule")
    deck.daily = (schedule or "").lower() == "@daily"
    if schedule and not deck.daily:
        deck.warnings.append(f"The schedule {quoted(schedule)} is ignored, since the only one is @daily.")
    _read_wishes(deck, fields)
    return fields.get("tasks")


def _read_wishes(deck: Deck, fields: dict[str, Any]) -> None:
    """The older form repeats these in every task. They apply to the whole deck."""
    for key in ("bouncer", "collector"):
        if (url := _text(fields, key)) and not getattr(deck.wishes, key):
            try:
                changes: dict[str, Any] = {key: base_url(url)}
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
            deck.wishes = replace(deck.wishes, **changes)
    if (_text(fields, "no_collector") or "").lower() not in _FALSES:
        deck.wishes = replace(deck.wishes, upload=False)


def _read_task(deck: Deck, task: dict[str, Any], nettests: Mapping[str, INettest]) -> None:
    older = "options" in task
    fields = _mapping(task.get("options" if older else "ooni"), "its 'options' or 'ooni'")
    name = _text(fields, "test_file") or _text(fields, "test_name")
    if name is None:
        raise ValueError("it has no test_name or test_file")
    _read_wishes(deck, fields)
    nettest = find(nettests, PurePosixPath(name).stem)
    if nettest is None:
        deck.warnings.append(f"The nettest {quoted(name)} is left out, since oonid does not have it.")
        return
    general = ("test_name", "test_file", "bouncer", "collector", "no_collector", "annotations")
    if older:
        options = _subargs(fields.get("subargs"), nettest)
    else:
        options = {key: value for key, value in fields.items() if key not in general}
    file, url = _text(options, "file"), _text(options, "url")
    if nettest.takes_input and not (file or url):
        deck.warnings.append(f"{nettest.id} is left out, since the deck gives it no file or url.")
        return
    arguments = check_arguments(nettest, _known_arguments(deck, nettest, options))
    deck.steps.append(Step(nettest, arguments, _annotations(fields.get("annotations")), file, url))


def _known_arguments(deck: Deck, nettest: INettest, options: dict[str, Any]) -> dict[str, Any]:
    names = {name.replace("_", ""): name for name in nettest.arguments}
    known = {}
    for key, value in options.items():
        if key in ("file", "url") or _is_null(value):
            continue
        if name := names.get(key.replace("_", "")):
            is_list = isinstance(value, list) and all(isinstance(item, str) for item in value)
            known[name] = value if is_list else _text(options, key)
        else:
            deck.warnings.append(f"The option {quoted(key)} of {nettest.id} is ignored.")
    return known


def _subargs(subargs: object, nettest: INettest) -> dict[str, Any]:
    words = shlex.split(subargs) if isinstance(subargs, str) else subargs
    if _is_null(subargs):
        return {}
    if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
        raise ValueError("subargs must be a list such as [-f, hosts.txt]")
    short = _DNS_SHORT_OPTIONS if nettest.id == "dns_consistency" else _SHORT_OPTIONS
    options: dict[str, Any] = {}
    pending = None
    for word in words:
        if word.startswith("-"):
            name, equals, value = word.lstrip("-").partition("=")
            name = short.get(name, name).replace("-", "_")
            options[name] = value if equals else "true"
            pending = None if equals else name
        elif pending is None:
            raise ValueError(f"{quoted(word)} in subargs follows no option")
        else:
            options[pending], pending = word, None
    return options


def _annotations(value: object) -> dict[str, str]:
    if _is_null(value):
        return {}
    if isinstance(value, str):
        value = {
            key.strip(): text.strip() for key, _, text in (each.partition(":") for each in value.split(","))
        }
    if not isinstance(value, dict) or len(value) > MAX_ANNOTATIONS:
        raise ValueError(f"annotations must be a mapping of up to {MAX_ANNOTATIONS} texts")
    return {key: _text(value, key) or "" for key in value}


def _mapping(value: object, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{what} must be a mapping")
    return {textfile.trim(key).lower().replace("-", "_"): item for key, item in value.items()}


def _is_null(value: object) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _NULLS)


def _text(fields: Mapping[str, Any], key: str) -> str | None:
    value = fields.get(key)
    if _is_null(value):
        return None
    if not isinstance(value, str):
        raise ValueError(f"{quoted(key)} must be text")
    # A YAML escape can spell half of a character, which JSON could not carry.
    return textfile.trim(value).encode("utf-8", "replace").decode()
