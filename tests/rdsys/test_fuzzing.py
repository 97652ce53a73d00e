"""No input makes a parser fail in any way but its own."""

import io
import json
import re
from ipaddress import ip_address
from pathlib import Path

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from daemonkit.errors import UserError
from rdsys import messages, syntax
from rdsys.authority import parsing
from rdsys.authority.blocklists import read_countries
from rdsys.authority.keywords import KeywordFile
from rdsys.config import BackendConfig, read_backend_config
from rdsys.configfiles import ConfigFiles
from tests.rdsys.samples import LINK, Sample, fingerprint, posted

seeded = settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner, max_size=2),
    max_leaves=4,
)
NOISE = st.text(max_size=4) | st.sampled_from(
    ["\n", " ", "\\", ",", "=", ":", "[", "\udcff", "\nr ", "\ns ", "\na "]
)
PARSERS = {
    "status": (parsing.STATUS_LINES, parsing.parse_status),
    "descriptor": (parsing.DESCRIPTOR_LINES, parsing.parse_descriptors),
    "extrainfo": (parsing.EXTRAINFO_LINES, parsing.parse_extrainfo),
}


@st.composite
def damaged(draw, text):
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(NOISE) + text[start + draw(st.integers(0, 12)) :]
    return text


def parse(texts):
    listings = {}
    for part, (pattern, parser) in PARSERS.items():
        file = KeywordFile(Path(part), io.StringIO(texts[part]), pattern)
        parser(file, listings)
        assert all(re.match(rf"{part}:\d+: ", problem) for problem in file.problems())
    return listings


@seeded
@given(st.sampled_from(list(PARSERS)), st.data())
def test_a_damaged_record_costs_only_itself(part, data):
    before, after = Sample(0), Sample(0xFFFFFF, host="192.0.2.1")
    victim = Sample(0x5555, "none", others=("[2001:db8::1]:1",))
    texts = {name: "".join(getattr(each, name) for each in (before, victim, after)) for name in PARSERS}
    record = getattr(victim, part)
    # Its first word stays, or nothing would tell it from the record before.
    tail = record.partition(" ")[2][:-1]
    clean, parsed = parse(texts), parse(texts | {part: texts[part].replace(tail, data.draw(damaged(tail)))})
    for bridge in (before, after):
        assert parsed[bridge.fingerprint] == clean[bridge.fingerprint]
    for transport in (each for listing in parsed.values() for each in listing.transports or ()):
        assert re.fullmatch(r"[ -~]*", transport.name + transport.arguments)


@seeded
@given(damaged(f"fingerprint {fingerprint(1)} country-code ru"))
def test_a_damaged_block_list_line_costs_only_itself(tmp_path, line):
    path = tmp_path / "block"
    path.write_text(
        f"fingerprint {fingerprint(0xFFFFFF)} country-code cn\n{line}\n", errors="surrogateescape"
    )
    countries, _ = read_countries(path)
    assert countries[fingerprint(0xFFFFFF)] == {"cn"}
    assert all(re.fullmatch("[a-z]{2}", code) for codes in countries.values() for code in codes)


@seeded
@given(
    st.sampled_from(["documented", "deployed"]),
    st.sampled_from([LINK, posted(1), posted(1, type="vanilla")]),
    st.sampled_from(
        sorted({*LINK, *posted(1), "or-addresses", "Location", "blocked_in", "flags", "custom_oid"})
    ),
    JSON | st.dictionaries(st.text(max_size=3), st.text(max_size=3), max_size=2),
)
def test_a_resource_is_refused_or_survives_the_wire(dialect, sound, key, value):
    try:
        resource = messages.decode_resource(json.dumps(sound | {key: value}).encode())
    except ValueError:
        return
    encoded = messages.encode_resources([resource], dialect)
    assert b"\r" not in encoded and resource.identity.isprintable()
    assert messages.decode_resources(encoded) == [resource]


@seeded
@given(st.ip_addresses())
def test_addresses_are_read_as_the_standard_library_reads_them(address):
    plain = getattr(address, "ipv4_mapped", None) or address
    parsed = syntax.parse_address(address.exploded)
    assert ip_address(parsed) == plain
    if plain.is_loopback or plain.is_link_local or plain.is_multicast or plain.is_unspecified:
        assert syntax.is_private(parsed)


@seeded
@given(st.sampled_from(BackendConfig.__struct_fields__), JSON)
def test_a_config_is_read_or_refused_in_one_line(tmp_path, key, value):
    path = tmp_path / "config.json"
    path.write_text(json.dumps({"backend": {key: value}}))
    try:
        config = read_backend_config(ConfigFiles([path], lambda warning: None))
    except UserError as error:
        assert str(error).startswith(str(path)) and "\n" not in str(error)
    else:
        assert config.url.startswith("http")
