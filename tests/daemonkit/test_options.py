import pytest

from daemonkit.options import DatabaseOptions


def parse(*arguments):
    options = type("Options", (DatabaseOptions,), {"command": "sample"})()
    options.parseOptions(list(map(str, arguments)))
    return options


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--frobnicate"], "--frobnicate"),
        (["stray"], "must follow an option"),
        (["--listen"], "--listen requires"),
        (["--http", "fast"], "--http: expected lean or stock"),
        (["--trusted-hops", "-1"], "--trusted-hops: expected a whole number"),
        (["--max-connections", "0"], "--max-connections: expected"),
        (["--state-dir", ""], "--state-dir: the value is empty"),
        (["--cert", ""], "--cert: the value is empty"),
        (["--torrc", "/nonexistent"], "/nonexistent: No such file"),
        (["--tor-socks", "here:there"], "--tor-socks: expected HOST:PORT"),
        (["--onion", "--tor-control", "99999"], "--tor-control: expected HOST:PORT"),
        (["--tor-control", "9051"], "without --onion"),
        (["--onion", "--tor-password-file", "x"], "without --tor-control"),
        (["--database", ""], "--database: the value is empty"),
        (["--database", "postgresql://", "--database-file", "x"], "not both"),
    ],
)
def test_a_mistake_is_one_line(arguments, cause):
    with pytest.raises(SystemExit, match=rf"^sample: [^\n]*{cause}[^\n]*\Z"):
        parse(*arguments)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_torrc_as_people_save_it(tmp_path, encoding):
    (tmp_path / "torrc").write_bytes('# Extra\r\n\r\n  UseBridges 1 \r\nContactInfo "a #b"'.encode(encoding))
    assert parse("--torrc", tmp_path / "torrc")["torrc"] == ["UseBridges 1", 'ContactInfo "a #b"']


def test_the_state_directory_comes_from_the_option_then_systemd_then_the_user(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/one:/var/lib/two")
    assert parse("--state-dir", tmp_path).state_dir == tmp_path
    assert str(parse().state_dir) == "/var/lib/one"
    monkeypatch.delenv("STATE_DIRECTORY")
    assert parse().state_dir == tmp_path / "waypost" / "sample"


def test_a_path_does_not_depend_on_a_later_working_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert parse("--cert", "cert.pem")["cert"] == tmp_path / "cert.pem"
