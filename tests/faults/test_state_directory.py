"""Who else can get at a daemon's state."""

import subprocess

import pytest

from benchmarks.workloads import REQUESTERS, SECRET, WORKLOADS, Lab
from tests.faults.subjects import start_family
from tests.support.daemons import Daemons
from tests.support.network import free_port

pytestmark = pytest.mark.xdist_group("state-directory")


@pytest.fixture(scope="module")
def family(tmp_path_factory, relay_url):
    """With the laxest umask. No tor is at the control port, but each daemon makes its onion key."""
    folder = tmp_path_factory.mktemp("family")
    onion = ["--onion", "--tor-control", f"127.0.0.1:{free_port()}"]
    with Daemons(folder) as daemons:
        yield start_family(daemons, Lab(folder, relay_url), *onion, umask=0)


@pytest.fixture(params=WORKLOADS)
def subject(request, family):
    return family[request.param]


def test_a_second_process_is_refused_and_disturbs_nothing(subject):
    second = subprocess.run(subject.daemon.command, capture_output=True, text=True, timeout=60, check=False)
    cause = f"{subject.command}: another process is using the state directory {subject.daemon.state_dir}\n"
    assert (second.returncode, second.stdout, second.stderr) == (1, "", cause)
    subject.assert_it_works()


def test_only_the_owner_can_read_the_state(subject):
    state = subject.state()
    assert any(path.suffix == ".onion-key" for path in state)
    assert [path for path in state if path.stat().st_mode & 0o077] == []


def test_no_token_or_requesters_address_is_kept(subject):
    kept = [subject.daemon.log_file, *(path for path in subject.state() if path.is_file())]
    for secret in (SECRET, REQUESTERS):
        assert [path for path in kept if secret.encode() in path.read_bytes()] == []
