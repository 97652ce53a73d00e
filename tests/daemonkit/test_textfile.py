import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from daemonkit import textfile
from daemonkit.textfile import FileError


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "file").write_bytes(data)
        return tmp_path / "file"

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_lines_are_the_same_however_they_were_saved(saved, encoding, newline):
    text = "# title\n\n  bücher.example\u00a0\nhttp://a/#part  # note".replace("\n", newline)
    assert textfile.read_lines(saved(text.encode(encoding))) == [(3, "bücher.example"), (4, "http://a/#part")]


def test_a_code_page_is_an_error_only_outside_comments(saved):
    assert textfile.read_lines(saved("# Grüße\na".encode("cp1252"))) == [(2, "a")]
    with pytest.raises(FileError, match="file:2: this line is not UTF-8"):
        textfile.read_lines(saved("a\nGrüße".encode("cp1252")))


def test_missing_and_oversized_files(saved, tmp_path):
    with pytest.raises(FileError, match="absent: No such file"):
        textfile.read_text(tmp_path / "absent")
    with pytest.raises(FileError, match="limit of 3 bytes"):
        textfile.read_text(saved(b"four"), 3)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (
            '{"url": "http://a/#b", // why\n /* more */ "list": [1, 2,],}',
            {"url": "http://a/#b", "list": [1, 2]},
        ),
        ('["a,]", 1, # last\n]', ["a,]", 1]),
        ("[1, /* last */ ]", [1]),
    ],
)
def test_json_may_have_comments_and_trailing_commas(text, value):
    assert textfile.parse_json(text, "f") == value


@pytest.mark.parametrize(
    ("text", "message"),
    [('/* a\nb */\n{"a" 1}', "f:3: not valid JSON"), ("[" * 100_000, "nested too deeply"), ("", "f:1: not")],
    ids=["line", "depth", "empty"],
)
def test_bad_json_names_the_line(text, message):
    with pytest.raises(FileError, match=message):
        textfile.parse_json(text, "f")


@given(
    st.recursive(st.text() | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner))
)
def test_plain_json_is_never_altered(value):
    assert textfile.parse_json(json.dumps(value, ensure_ascii=False, indent=1), "f") == value


@given(st.binary())
def test_any_bytes_give_a_result_or_a_file_error(data):
    text = textfile.decode(data)
    assert all(
        line == textfile.trim(line) != "" for _, line in textfile.content_lines(text, trailing_comments=False)
    )
    with suppress(FileError):
        textfile.parse_json(text, "f")


def test_a_spreadsheet_with_a_title_and_semicolons():
    text = 'My list;;\n\n URL ;Notes\nhttp://a/;"x; y"\n;\n# gone;\nhttp://b/\n'
    rows = [(4, {"url": "http://a/", "notes": "x; y"}), (7, {"url": "http://b/"})]
    assert textfile.table_rows(text, "url") == rows
    assert textfile.table_rows("http://a/\n", "url") is None


def test_a_token(saved):
    assert textfile.read_token(saved("# probe\r\n s3cret#x \r\n".encode("utf-16"))) == "s3cret#x"


@pytest.mark.parametrize("content", [b"", b"s3cret\nmore", b"s3cret more"])
def test_a_bad_token_file_is_not_quoted(saved, content):
    with pytest.raises(FileError) as raised:
        textfile.read_token(saved(content))
    assert "s3cret" not in str(raised.value)
