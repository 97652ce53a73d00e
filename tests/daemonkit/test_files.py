import pytest

from daemonkit.files import replacing, stored_secret


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(OSError, match="full"), replacing(tmp_path / "a") as file:
        file.write(b"new")
        raise OSError("full")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("a", b"old")]


def test_a_secret_is_made_once_for_its_owner_alone(tmp_path):
    assert stored_secret(tmp_path / "key", lambda: b"first") == b"first"
    assert stored_secret(tmp_path / "key", lambda: b"second") == b"first"
    assert (tmp_path / "key").stat().st_mode & 0o777 == 0o600
