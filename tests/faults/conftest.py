from functools import partial

import pytest

from benchmarks.id_relay import id_relay
from benchmarks.workloads import WORKLOADS, Lab
from tests.faults.subjects import Subject
from tests.support.daemons import Daemons


@pytest.fixture(scope="package")
def relay_url():
    with id_relay() as url:
        yield url


@pytest.fixture
def lab(tmp_path, relay_url):
    return Lab(tmp_path, relay_url)


@pytest.fixture(scope="package")
def served_lab(tmp_path_factory, relay_url):
    """A lab with the two daemons that others need, which no fault is aimed at."""
    lab = Lab(tmp_path_factory.mktemp("lab"), relay_url)
    with Daemons(lab.folder) as daemons:
        for command in ("rdsys", "ooni-helpers"):
            lab.urls[command] = Subject(daemons, lab, command).daemon.url
        yield lab


@pytest.fixture(params=[*WORKLOADS, "rdsys --http stock"])
def start(request, daemons, served_lab):
    """Starts each daemon in turn, as a `Subject`."""
    return partial(Subject, daemons, served_lab, *request.param.split())
