"""The files that an operator writes for the distributors."""

import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jinja2.ext import babel_extract

from daemonkit.textfile import FileError
from rdsys.distributors.https.languages import SHIPPED, Languages, read_language
from rdsys.distributors.https.pages import TEMPLATES
from rdsys.distributors.moat import Advice, Bridges, Setting
from rdsys.distributors.moat.builtin import read_builtin_source
from rdsys.distributors.moat.circumvention import read_dummy_bridges, read_map
from tests.support.docs import code_blocks
from tests.support.needs import ROOT

FINGERPRINT = "AB" * 20
ARABIC = (
    'msgid ""\nmsgstr "Content-Type: text/plain; charset=UTF-8\\n"\n\nmsgid "Get bridges"\nmsgstr "جسور"\n'
)


def read_builtin(path):
    return read_builtin_source(str(path))


def saved(path, text, encoding="utf-8"):
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = '// Ours\n{" RU": {"settings": [{"bridges": {"type": "Obfs4 ", "source": "BridgeDB"}},]}}\n'
    assert read_map(saved(tmp_path / "map", text, encoding)) == {
        "ru": Advice((Setting(Bridges("obfs4", "bridgedb")),))
    }
    text = f"# Ours\n\n Bridge OBFS4\t192.0.2.1:443  {FINGERPRINT} cert=a+/= \n[2001:db8::1]:80 # plain\n"
    assert [
        (each.transport, each.line) for each in read_dummy_bridges(saved(tmp_path / "d", text, encoding))
    ] == [
        ("obfs4", f"obfs4 192.0.2.1:443 {FINGERPRINT} cert=a+/="),
        ("vanilla", "[2001:db8::1]:80"),
    ]
    text = '{"bridges": {"OBFS4": [" obfs4\u00a0192.0.2.1:443\\n cert=A"]}}\n'
    assert read_builtin(saved(tmp_path / "b", text, encoding)) == {"obfs4": ["obfs4 192.0.2.1:443 cert=A"]}
    arabic = read_language(saved(tmp_path / "ar.po", ARABIC, encoding))
    assert (arabic.direction, arabic.translate("Get bridges")) == ("rtl", "جسور")


def test_the_map_in_the_manual_is_part_of_the_sample(tmp_path):
    (text,) = code_blocks("rdsys-moat", "json")
    sample = read_map(ROOT / "deploy" / "examples" / "circumvention.json")
    assert read_map(saved(tmp_path / "map", text)) == {"ir": sample["ir"]}


@pytest.mark.parametrize(
    ("read", "name", "text", "complaint"),
    [
        (read_map, "map", "[]", "country codes"),
        (read_map, "map", '{"russia": {"settings": []}}', "two-letter"),
        (read_map, "map", '{"ru": {"settings": []}, "RU": {"settings": []}}', "twice"),
        (read_map, "map", '{"ru": {}}', "for ru: .*settings"),
        (read_map, "map", '{"ru": {"settings": [{"bridges": {"type": "a", "source": "b"}}]}}', "builtin or"),
        (read_builtin, "builtin", '{"bridges": {"obfs4": ["secret\\u0000"]}}', "printable ASCII"),
        (read_dummy_bridges, "dummy", "192.0.2.1:1\nobfs4 secret\n", "dummy:2: expected"),
        (read_language, "klingon.po", ARABIC, "language's code"),
        (read_language, "ar.po", ARABIC + "secret\n", "ar.po:6: "),
    ],
)
def test_a_mistake_is_named(tmp_path, read, name, text, complaint):
    with pytest.raises(FileError, match=complaint) as caught:
        read(saved(tmp_path / name, text))
    assert "secret" not in caught.value.cause


_WORDS = [
    "msgid",
    "msgstr",
    "msgid_plural",
    "msgstr[",
    '"',
    '""',
    "#,",
    "#~",
    "\n",
    " ",
    "obfs4",
    "1.2.3.4:5",
    "=",
]
_JSON = st.recursive(
    st.none() | st.text(max_size=3) | st.just("builtin"),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["ru", "settings", "bridges", "type", "source"]), inner)
    ),
)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.lists(st.sampled_from(_WORDS) | st.text(max_size=2)).map("".join) | _JSON.map(json.dumps))
def test_any_file_is_read_or_refused_with_a_message(tmp_path_factory, text):
    path = saved(tmp_path_factory.getbasetemp() / "ar.po", text)
    for read in (read_map, read_builtin, read_dummy_bridges, read_language):
        with contextlib.suppress(FileError):
            assert read(path) is not None


def test_the_template_and_each_translation_hold_exactly_the_pages_text():
    used = {"translator-credits"}
    for path in TEMPLATES.glob("*.html"):
        with path.open("rb") as file:
            used |= {message for _, _, message, _ in babel_extract(file, ["_"], [], {"silent": "false"})}
    listed = [
        line for line in (SHIPPED / "messages.pot").read_text().splitlines() if line.startswith("msgid")
    ]
    assert {json.loads(line.removeprefix("msgid")) for line in listed} - {""} == used
    translations = Languages().all[1:]
    assert [language.tag for language in translations] == ["fa", "ru", "zh-Hans"]
    for language in translations:
        assert set(language.messages) == used


@pytest.mark.parametrize(
    ("accepted", "tag"),
    [
        ("fa-IR,en;q=0.5", "fa"),
        ("en-US,en;q=0.5", "en"),
        ("de, ru;q=0.2, zh-CN;q=0.8", "zh-Hans"),
        ("ru;q=0, *", "en"),
        (";;q=x,\xff", "en"),
        ("", "en"),
    ],
)
def test_the_browser_chooses_the_language(accepted, tag):
    assert Languages().negotiate(accepted).tag == tag


def test_an_operators_translation_is_added_or_replaces_ours(tmp_path):
    for name in ("pt_BR.po", "fa.po", "zh_Hant.po"):
        saved(tmp_path / name, ARABIC)
    languages = Languages([SHIPPED, tmp_path])
    assert languages.find("pt").tag == "pt-BR"
    for asked, tag in {"zh-TW": "zh-Hant", "zh-Hant-HK": "zh-Hant", "zh-CN": "zh-Hans"}.items():
        assert languages.find(asked).tag == tag
    assert languages.find("fa").translate("Get bridges") == "جسور"
    assert languages.find("fa").translate("More options") == "More options"
