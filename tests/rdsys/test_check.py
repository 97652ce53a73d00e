"""``waypost rdsys check``."""

import shutil

import pytest

from daemonkit.errors import UserError
from tests.rdsys.running import configure, pools
from tests.rdsys.samples import Sample, fingerprint, samples
from tests.support.needs import DATA
from waypost.commands.rdsys_check import main


@pytest.fixture
def check(capsys):
    def run(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr()

    return run


def test_it_counts_each_pool_and_explains_each_withheld_bridge(check, tmp_path):
    bridges = [
        *samples(3),
        Sample(3, "none"),
        Sample(4, "e\x1bmail"),
        Sample(5, host="10.0.0.1"),
        Sample(6, flags="Valid"),
        Sample(7, transports=("obfs4",)),
    ]
    printed = check(
        *configure(tmp_path, bridges, distribution_proportions={"https": 1, "lox": 1}, surprise=1)
    )
    assert printed.out.split("\n\n")[:-1] == [
        "Bridges: 8. Resources: 3 offered, 5 withheld.",
        "https  3 obfs4\nlox    nothing",
        f"Withheld, as its address is private (1):\n  {fingerprint(5)} obfs4",
        "Withheld, as its operator asked for a pool that is not in distribution_proportions (1):\n"
        f"  {fingerprint(4)} obfs4 asked for 'e\\x1bmail'",
        f"Withheld, as its operator asked for none (1):\n  {fingerprint(3)} obfs4",
        f"Withheld, as its transports could not be read (1):\n  {fingerprint(7)}",
        f"Withheld, as the authority does not list it as running (1):\n  {fingerprint(6)} obfs4",
    ]
    for warning in ("backend.surprise", "cached-extrainfo:52: expected", "may read the pool lox"):
        assert warning in printed.err


def test_it_agrees_with_a_running_backend(check, daemons, tmp_path):
    arguments = configure(tmp_path, samples(40, request=None))
    backend = daemons.start("rdsys", *arguments)
    served = pools(backend)
    printed = check(*arguments, "--state-dir", backend.state_dir, "--verbose").out
    for pool, numbers in served.items():
        listed = "".join(f"  {fingerprint(number)} obfs4\n" for number in numbers)
        assert f"Offered to {pool} ({len(numbers)}):\n{listed}" in printed


def test_it_leaves_a_stopped_backends_state_untouched(check, tmp_path):
    state = shutil.copytree(DATA / "state" / "rdsys", tmp_path / "state")
    assert "all    1 tblink" in check(*configure(tmp_path, samples(40)), "--state-dir", state).out
    assert {path.name: path.read_bytes() for path in state.iterdir()} == {
        "rdsys.sqlite": (DATA / "state" / "rdsys" / "rdsys.sqlite").read_bytes()
    }


def test_it_fails_where_the_backend_could_not_serve(check, tmp_path):
    arguments = configure(tmp_path, samples(1))
    with pytest.raises(UserError, match=r"cannot open .*rdsys\.sqlite"):
        check(*arguments, "--state-dir", tmp_path)
    (tmp_path / "cached-descriptors").unlink()
    with pytest.raises(UserError, match="would serve no bridges"):
        check(*arguments)
