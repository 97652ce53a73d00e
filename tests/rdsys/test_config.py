"""The config and the other files, as people save them."""

import json

import pytest

from daemonkit.errors import UserError
from rdsys.config import read_backend_config
from rdsys.configfiles import ConfigFiles
from tests.rdsys.samples import FILES, REAL_FILES, fingerprint, samples
from tests.support.needs import DATA, ROOT, shared_data

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "spaces": lambda text: ("# A comment\n\n" + text.replace("\n", " \t\n\n  ")).encode(),
}


def read(folder, *documents):
    paths, warnings = [folder / f"{index}.json" for index in range(len(documents))], []
    for path, document in zip(paths, documents, strict=True):
        path.write_bytes(
            document if isinstance(document, bytes) else json.dumps({"backend": document}).encode()
        )
    return read_backend_config(ConfigFiles(paths, warnings.append)), warnings


def test_the_go_backends_file_is_read_unchanged(tmp_path):
    config, warnings = read(tmp_path, (shared_data("rdsys-upstream") / "config.json").read_bytes())
    assert (config.url, config.distribution_proportions) == (
        "http://127.0.0.1:7100",
        {"https": 1, "settings": 5},
    )
    assert config.resources["tblink"].unpartitioned and not config.resources["vanilla"].admits("settings")
    assert warnings == []


def test_the_sample_config_is_sound(tmp_path):
    config, warnings = read(tmp_path, (ROOT / "deploy/examples/rdsys.json").read_bytes())
    readable = set().union(*map(config.origins_of, config.api_tokens))
    assert readable >= config.distribution_proportions.keys() == {"https", "settings"}
    assert all("Placeholder" in token for token in config.api_tokens.values())
    assert warnings == []


def test_later_files_merge_over_earlier_ones(tmp_path):
    first = {"api_tokens": {"https": "a", "moat": "b"}, "probe_pools": ["https"], "storage_dir": "old"}
    second = {
        "API_Tokens": {"moat": " c "},
        "probe_pools": ["moat"],
        "storage_dir": None,
        "web_api": {"prot": 1},
    }
    config, warnings = read(tmp_path, first, second)
    assert (config.api_tokens, config.probe_pools, config.storage_dir) == (
        {"https": "a", "moat": "c"},
        ["moat"],
        "old",
    )
    assert warnings == [f"{tmp_path}/1.json: ignoring the unknown key 'backend.web_api.prot'"]


def test_a_names_case_is_free_and_a_name_that_means_nothing_gets_a_warning(tmp_path):
    document = {
        "distribution_proportions": {"https": 1},
        "api_tokens": {"moat": "x"},
        "resources": {"vanilla": {"distributors": ["https"]}},
        "dialects": {"moat": "deployed"},
        "probe_pools": ["htps"],
    }
    config, warnings = read(tmp_path, document)
    assert (config, warnings) == read(tmp_path, json.loads(json.dumps(document).upper().replace("X", "x")))
    assert [warning.split(": ")[1:] for warning in warnings] == [
        ["backend.probe_pools", "'htps' is in neither distribution_proportions nor api_tokens"]
    ]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (b'{"backend":\n{', r"1\.json:2: not valid JSON"),
        (b"[]", "must be a JSON object"),
        (b'{"backend": {"storage_dir": "caf\xe9"}}', r"1\.json:1: this line is not UTF-8"),
        ({"distribution_proportions": {"https": -1}}, r"/1\.json: backend.distribution_proportions"),
        ({"distribution_proportions": {"none": 1}}, "cannot name a pool"),
        ({"api_tokens": {"https": "top secret"}}, "backend.api_tokens"),
        ({"probe_tokens": {"a": "top-secret", "b": "top-secret"}}, "a token of its own"),
        ({"dialects": {"https": "go"}}, "backend.dialects"),
        ({"web_endpoint_status": "/resources"}, "one route only"),
        ({"bridgestrap_endpoint": "localhost:5001"}, "expected an http"),
        ({"descriptors_file": ""}, "descriptors_file: .*needed"),
    ],
)
def test_a_mistake_is_named_and_no_token_is(tmp_path, document, cause):
    with pytest.raises(UserError, match=cause) as refusal:
        read(tmp_path, REAL_FILES, document)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("address", "url"),
    [
        (":7100", "http://127.0.0.1:7100"),
        ("[::]:1", "http://[::1]:1"),
        ("rdsys.example:443", "https://rdsys.example:443"),
    ],
)
def test_where_a_distributor_finds_the_backend(tmp_path, address, url):
    assert read(tmp_path, {"web_api": {"api_address": address}})[0].url == url


@pytest.mark.parametrize("way", SAVED)
def test_a_config_as_people_save_it(tmp_path, way):
    text = (ROOT / "deploy/examples/rdsys.json").read_text()
    assert read(tmp_path, SAVED[way](text)) == read(tmp_path, text.encode())


@pytest.mark.parametrize("way", SAVED)
def test_the_authoritys_files_as_people_save_them(rig, log, way):
    clean = [rig.start(**REAL_FILES).get(pool) for pool in ("https", "moat")]
    for path in (DATA / "tor-0.4.9").glob("[cn]*"):
        (rig.folder / path.name).write_bytes(SAVED[way](path.read_text()))
    rig.start(**{key: str(rig.folder / name) for key, name in FILES.items()})
    assert [rig.get(pool) for pool in ("https", "moat")] == clean
    assert set(log) == {"Read 6 bridges, and offering 6 resources"}


@pytest.mark.parametrize("way", SAVED)
def test_a_block_list_as_people_save_it(rig, log, way):
    spaced, path = bytes.fromhex(fingerprint(1)).hex(" ", 2), rig.folder / "block"
    first = f"FINGERPRINT\t${fingerprint(0)}  Country-Code RU # seen in May"
    path.write_bytes(SAVED[way](f"{first}\nfingerprint {spaced} country-code cn\nru"))
    rig.start(samples(2), blocklist_file=str(path))
    assert [each["blocked_in"] for each in rig.get()] == [{"ru": True}, {"cn": True}]
    assert (
        log[0] == f"{path}:{7 if way == 'spaces' else 3}: expected: fingerprint FINGERPRINT country-code CC"
    )
