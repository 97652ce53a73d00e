"""The page's translations, which are gettext ``.po`` files, and the choice among them."""

import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from babel import Locale, UnknownLocaleError
from babel.core import get_global
from babel.messages.pofile import PoFileError, read_po
from werkzeug.http import parse_accept_header

from daemonkit.textfile import FileError, read_text, require_decoded, trim

SHIPPED = Path(__file__).with_name("locales")

_CHARSET = re.compile(r"charset=[\w-]+", re.IGNORECASE)


@dataclass(frozen=True)
class Language:
    # As in HTML: fa, pt-BR, zh-Hans.
    tag: str
    own_name: str
    direction: str
    messages: Mapping[str, str]

    def translate(self, message: str) -> str:
        return self.messages.get(message, message)

    @property
    def credits(self) -> str:
        """Who or what made the translation, by gettext's convention."""
        return self.messages.get("translator-credits", "")


ENGLISH = Language("en", "English", "ltr", {})


class Languages:
    """English and each ``LANGUAGE.po`` in the folders, of which a later one wins. Raises FileError."""

    def __init__(self, folders: Iterable[Path] = (SHIPPED,)) -> None:
        self._by_tag = {"en": ENGLISH}
        for folder in folders:
            if not folder.is_dir():
                raise FileError(folder, "there is no such folder")
            for path in sorted(folder.glob("[!.]*.[pP][oO]")):
                language = read_language(path)
                self._by_tag[language.tag.lower()] = language
        self.all = list(self._by_tag.values())
        for language in self.all:
            self._by_tag.setdefault(language.tag.partition("-")[0], language)

    def find(self, tag: str) -> Language | None:
        """The language with this tag, or else one that differs only in region or script."""
        parts = tag.lower().replace("_", "-").split("-")
        # Browsers ask for zh-TW, and the translation that they want is named zh-Hant.
        implied = get_global("likely_subtags").get(f"{parts[0]}_{parts[-1].upper()}", "").lower().split("_")
        candidates = ("-".join(each) for each in (parts, parts[:2], implied[:2], parts[:1]))
        return next((self._by_tag[each] for each in candidates if each in self._by_tag), None)

    def negotiate(self, accept_language: str) -> Language:
        ranked = sorted(parse_accept_header(accept_language[:256]), key=lambda choice: -choice[1])
        found = (self.find(tag) for tag, weight in ranked if weight)
        return next(filter(None, found), self._by_tag["en"])


def read_language(path: Path) -> Language:
    try:
        locale = Locale.parse(path.stem.replace("-", "_"))
    except (UnknownLocaleError, ValueError):
        raise FileError(path, "the name must be a language's code, as in fa.po or pt_BR.po") from None
    # The text is decoded already, whatever its header says.
    text = _CHARSET.sub("charset=utf-8", require_decoded(read_text(path), path))
    try:
        catalog = read_po(io.StringIO("\n".join(map(trim, text.split("\n")))), abort_invalid=True)
    except PoFileError as error:
        raise FileError(path, "this line is not valid in a .po file", error.lineno + 1) from None
    except (ValueError, LookupError):
        raise FileError(path, "this is not a valid .po file") from None
    messages = {
        entry.id: entry.string
        for entry in catalog
        if isinstance(entry.id, str) and isinstance(entry.string, str) and entry.id and entry.string
        if not entry.fuzzy
    }
    tag = path.stem.replace("_", "-")
    tag = "-".join([locale.language, *tag.split("-")[1:]])
    name = locale.get_display_name() if locale.territory and "-" in tag else locale.get_language_name()
    return Language(tag, (name or tag)[0].upper() + (name or tag)[1:], locale.text_direction, messages)
