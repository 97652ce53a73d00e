import codecs
from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from daemonkit.torrc import TorError, bridge_settings, setting


@settings(derandomize=True, deadline=None)
@given(st.text(st.characters(codec="utf-8") | st.sampled_from('\\"#\n\r\0')))
def test_any_value_is_one_quoted_string_that_decodes_to_itself(value):
    name, quoted, rest = setting("Name", value).split('"')
    assert (name, rest) == ("Name ", "")
    assert quoted.isascii() and quoted.isprintable()
    assert codecs.escape_decode(quoted)[0].decode() == value


@settings(derandomize=True, deadline=None)
@given(
    st.lists(st.text(max_size=5) | st.sampled_from([" ", "Bridge ", "obfs4 ", "192.0.2.1:1 ", "\\", "\n"]))
)
def test_any_bridge_line_gives_only_bridge_settings(pieces):
    with suppress(TorError):
        names = [line.split()[0] for line in "\n".join(bridge_settings("".join(pieces))).splitlines()]
        assert names in (["UseBridges", "Bridge"], ["UseBridges", "ClientTransportPlugin", "Bridge"])
