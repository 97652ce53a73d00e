"""Renders the pages. Every value is escaped, translations included."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from urllib.parse import urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from rdsys.distributors.https.languages import Language

TEMPLATES = Path(__file__).with_name("templates")

# The style is inline, so that a page is one exchange on a slow or watched link.
_STYLE = (TEMPLATES / "style.css").read_text("utf-8")
CONTENT_POLICY = (
    f"default-src 'none'; style-src 'sha256-{b64encode(sha256(_STYLE.encode()).digest()).decode()}'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
)

_environment = Environment(
    loader=FileSystemLoader(TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_environment.globals["style"] = Markup(_STYLE)


@dataclass(frozen=True)
class Visit:
    """Where a visitor is, and in which language. With no cookie, links carry a chosen language along."""

    language: Language
    chose_language: bool
    languages: Sequence[Language]
    path: str = "/"
    query: Mapping[str, str] = field(default_factory=dict)

    def link(self, path: str) -> str:
        return f"{path}?{urlencode({'lang': self.language.tag})}" if self.chose_language else path

    def link_in(self, language: Language) -> str:
        return f"{self.path}?{urlencode({**self.query, 'lang': language.tag})}"


def render(name: str, visit: Visit, **values: object) -> bytes:
    template = _environment.get_template(f"{name}.html")
    return template.render(values, visit=visit, _=visit.language.translate).encode("utf-8", "replace")
