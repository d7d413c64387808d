import errno
import os
import stat

import pytest

from overlay.config import load_config
from overlay.core.settings import Use
from overlay.fleet.create import add_train, init_fleet
from overlay.util.address import Address
from tests.cli.files.commands import refusal, run


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_init_makes_nodes_of_one_fleet_with_keys_of_their_own(tmp_path):
    folder = tmp_path / "new/fleet"
    assert run("init", folder, "--trains", 3).exit_code == 0
    identities = [load_config(path).identity for path in sorted(folder.glob("*.toml"))]
    assert [i.member.name for i in identities] == ["train-1", "train-2", "train-3", "wayside"]
    assert len({i.authority for i in identities}) == 1
    assert len({i.private_key for i in identities}) == 4
    assert len({i.member.serial for i in identities}) == 4


def test_private_keys_are_private_under_any_umask(tmp_path):
    umask = os.umask(0)
    try:
        init_fleet(tmp_path, trains=1)
        add_train(tmp_path)
    finally:
        os.umask(umask)
    private = [path for path in tmp_path.rglob("*.*") if "PRIVATE KEY" in path.read_text()]
    assert [stat.S_IMODE(path.stat().st_mode) for path in private] == [0o600] * 4


@pytest.mark.parametrize(
    ("host", "remote", "listen"),
    [
        ("192.0.2.1", "192.0.2.1", "192.0.2.1"),
        ("::1", "::1", "::1"),
        ("[2001:db8::1]", "2001:db8::1", "2001:db8::1"),
        ("localhost", "localhost", "localhost"),
        ("wayside.example", "wayside.example", "0.0.0.0"),
    ],
)
def test_the_host_and_ports_reach_every_file(tmp_path, host, remote, listen):
    run("init", tmp_path, "--host", host, "--ports", 5001, 5002)
    run("add-train", tmp_path)
    for name in ("train-1.toml", "train-2.toml"):
        remotes = [path.remote for path in load_config(tmp_path / name).paths]
        assert remotes == [Address(remote, 5001), Address(remote, 5002)]
    assert load_config(tmp_path / "wayside.toml").listens[1].address == Address(listen, 5002)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--trains", 0], "--trains"),
        (["--trains", 10**9], "--trains"),
        (["--host", "192.0.2.1:47001"], "without a port"),
        (["--host", 'a"\nb'], "nor a host name"),
        (["--host", "0.0.0.0"], "no train can send"),
        (["--ports", 5001, 5001], "two different"),
    ],
)
def test_a_bad_option_writes_nothing(tmp_path, options, cause):
    assert cause in refusal("init", tmp_path / "fleet", *options)
    assert contents(tmp_path) == {}


def test_a_second_init_changes_nothing(fleet):
    before = contents(fleet)
    assert "add-train" in refusal("init", fleet, "--trains", 5)
    assert contents(fleet) == before


def test_one_file_in_the_way_leaves_no_half_fleet(tmp_path):
    (tmp_path / "train-2.key").write_bytes(b"mine")
    assert "train-2.key: already exists" in refusal("init", tmp_path, "--trains", 2)
    assert "train-2.key: already exists" in refusal("init", tmp_path / "train-2.key")
    assert contents(tmp_path) == {"train-2.key": b"mine"}


@pytest.mark.parametrize(
    ("error", "status"), [(OSError(errno.ENOSPC, "No space left"), 2), (KeyboardInterrupt(), 130)]
)
def test_a_full_disk_or_ctrl_c_leaves_nothing_behind(tmp_path, monkeypatch, error, status):
    real_open = os.open

    def failing_open(path, *arguments):
        if str(path).endswith("train-2.crt"):
            raise error
        return real_open(path, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", failing_open)
        assert run("init", tmp_path / "new/fleet", "--trains", 2).exit_code == status
    assert list(tmp_path.iterdir()) == []


def test_an_added_train_is_like_the_first_and_the_wayside_accepts_it(fleet, edit):
    first = load_config(edit('"join-on-failure"', '"standby"\nheartbeat_ms = 500\nmisses = 4'))
    before = contents(fleet)
    assert run("add-train", fleet).exit_code == 0

    added = load_config(fleet / "train-3.toml")
    authority = load_config(fleet / "wayside.toml").identity.authority
    assert authority.verify(added.identity.member.der).name == "train-3"
    assert added.paths == first.paths
    assert before.items() < contents(fleet).items()


def test_a_train_can_be_added_once_the_others_files_have_gone_on_board(fleet):
    for path in [*fleet.glob("train-*.toml"), *fleet.glob("train-*.key"), fleet / "train-1.crt"]:
        path.unlink()
    config = load_config(add_train(fleet))
    assert config.identity.member.name == "train-3"
    assert [path.use for path in config.paths] == [Use.PRIMARY, Use.JOIN_ON_FAILURE]


def test_a_train_can_be_given_a_name(fleet):
    run("add-train", fleet, "ICE.4711")
    assert load_config(fleet / "ICE.4711.toml").identity.member.name == "ICE.4711"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("train-1", "already exists"), ("authority", "own files"), ("../x", "cannot be a name")],
)
def test_a_taken_or_bad_name_changes_nothing(fleet, name, cause):
    before = contents(fleet)
    assert cause in refusal("add-train", fleet, name)
    assert contents(fleet) == before


def test_adding_a_train_needs_the_authoritys_own_key(fleet, tmp_path):
    (fleet / "authority.key").unlink()
    assert "authority.key: no such file" in refusal("add-train", fleet)
    init_fleet(tmp_path / "other", trains=1)
    (tmp_path / "other/authority.key").rename(fleet / "authority.key")
    assert "does not match the authority's certificate" in refusal("add-train", fleet)
