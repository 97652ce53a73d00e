"""The manual and the OpenAPI documents agree with the code."""

import json
import re
import shlex
from importlib import import_module
from pathlib import Path

import pytest
from docutils.core import publish_doctree
from docutils.nodes import image, reference
from openapi_spec_validator import validate
from twisted.application.service import IServiceMaker
from twisted.plugin import getPlugins

from daemonkit.options import DatabaseOptions
from daemonkit.web.api import Api, make_app, openapi_document
from tests.support.docs import code_blocks, page_text
from tests.support.needs import ROOT
from waypost.cli import DAEMONS

PAGES = [ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst"))]


def service_maker(command):
    return next(plugin for plugin in getPlugins(IServiceMaker) if plugin.tapname == command)


def api_of(command):
    module = import_module(service_maker(command).module.replace(".tap", ".api"))
    (api,) = (each for each in Api.__subclasses__() if each.__module__ == module.__name__)
    return api, Path(module.__file__).with_name("openapi.yaml")


def shape(path):
    return re.sub(r"<[^>]*>|\{[^}]*\}", "{}", path).rstrip("/") or "/"


def operations(app):
    """Klein adds HEAD to GET by itself. A rule that names no method only refuses or answers preflights."""
    rules = app.url_map.iter_rules()
    return {(method, shape(rule.rule)) for rule in rules for method in (rule.methods or set()) - {"HEAD"}}


def option_names(options):
    return {f"--{name.rstrip('=')}" for name in options.longOpt}


@pytest.mark.parametrize("command", DAEMONS)
def test_the_openapi_document_is_valid_and_has_exactly_the_klein_routes(command):
    api, source = api_of(command)
    document = json.loads(openapi_document(source))
    validate(document)
    described = {
        (method.upper(), shape(path))
        for path, item in document["paths"].items()
        for method in item
        if method not in ("parameters", "summary", "description")
    }
    assert described == operations(api.app)


@pytest.mark.parametrize("command", DAEMONS)
def test_a_daemons_page_names_its_options(command):
    own = option_names(service_maker(command).options()) - option_names(DatabaseOptions())
    assert own - set(re.findall(r"--[\w-]+", page_text(command))) == set()


@pytest.mark.parametrize("command", DAEMONS)
def test_a_daemons_page_names_its_routes(command):
    own = operations(api_of(command)[0].app) - operations(make_app())
    segments = {segment for _, path in own for segment in path.split("/") if "{}" not in segment}
    assert {segment for segment in segments if segment not in page_text(command)} == set()


def test_the_common_options_are_described():
    named = set(re.findall(r"--[\w-]+", page_text("deploying")))
    assert option_names(DatabaseOptions()) - named - {"--help", "--version"} == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_is_valid_and_its_links_lead_somewhere(page):
    tree = publish_doctree(page.read_text(), str(page), settings_overrides={"halt_level": 2})
    links = [node.get("refuri", "") for node in tree.findall(reference)]
    links += [node["uri"] for node in tree.findall(image)]
    local = [link.partition("#")[0] for link in links if ":" not in link]
    assert [link for link in local if not (page.parent / link).exists()] == []


def test_the_go_brokers_options_start_ours(daemons, tmp_path):
    (example,) = code_blocks("moving-from-go", "sh")
    _, command, *options = shlex.split(example.replace("\\\n", " ").replace(":8080", ":0"))
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    broker = daemons.start(command, *options, cwd=tmp_path)
    poll = {"Sid": "a", "Version": "1.3", "Type": "standalone", "AcceptedRelayPattern": "example.org$"}
    assert broker.request("POST", "/proxy", poll).json()["Status"] == "incorrect relay pattern"


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in page_text("README")] == []
