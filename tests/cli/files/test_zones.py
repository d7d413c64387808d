"""The commands that make a line of several zones, and those that keep its certificates."""

import shutil
from pathlib import Path

import pytest

from overlay import load_config
from overlay.config.gateway import is_gateway_file, load_gateway
from overlay.testing import Simulator
from tests.cli.files.commands import refusal, run


def done(*arguments):
    result = run(*arguments)
    assert result.exit_code == 0, result.output
    return result.stdout


def paths(file):
    return [(path.name, path.peer, str(path.remote), path.use) for path in load_config(file).paths]


def on_demand(file):
    return [peer.name for peer in load_config(file).peers if peer.attach == "on-demand"]


def listeners(folder):
    """The wayside that each address leads to. No address may be given twice."""
    rows = []
    for file in folder.glob("*.toml"):
        config = load_gateway(file) if is_gateway_file(file) else load_config(file)
        owner = config.wayside if is_gateway_file(file) else config.identity.member
        rows += [(str(listen.address), owner.name) for listen in config.listens]
    assert len(dict(rows)) == len(rows)
    return dict(rows)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture
def line(tmp_path):
    done("init", tmp_path / "line", "--zones", 3)
    return tmp_path / "line"


def test_a_train_has_every_zone_and_each_zone_a_path_to_the_one_before(line):
    assert paths(line / "train-1.toml") == [
        ("wifi", "wayside", "127.0.0.1:47001", "primary"),
        ("lte", "wayside", "127.0.0.1:47002", "join-on-failure"),
        ("zone-2-wifi", "zone-2", "127.0.0.1:47003", "primary"),
        ("zone-2-lte", "zone-2", "127.0.0.1:47004", "join-on-failure"),
        ("zone-3-wifi", "zone-3", "127.0.0.1:47005", "primary"),
        ("zone-3-lte", "zone-3", "127.0.0.1:47006", "join-on-failure"),
    ]
    assert on_demand(line / "train-1.toml") == ["zone-2", "zone-3"]
    assert paths(line / "wayside.toml") == []
    assert paths(line / "zone-3.toml") == [("zone-2-link", "zone-2", "127.0.0.1:47003", "primary")]


@pytest.mark.parametrize(
    "options",
    [
        [],
        ["--ports", 5009, 5000],
        ["--host", "192.0.2.1,192.0.2.2,192.0.2.1"],
        ["--gateways", 2],
        ["--gateways", "192.0.2.1,192.0.2.2,192.0.2.1"],
    ],
)
def test_every_path_leads_to_a_listener_of_its_peer(tmp_path, options):
    done("init", tmp_path, "--zones", 3, "--trains", 3, *options)
    done("add-wayside", tmp_path, "depot", "--gateways", 2, "--neighbour", "zone-3")
    done("add-wayside", tmp_path, "yard", "--neighbour", "depot", "--neighbour", "wayside")
    done("add-train", tmp_path)

    owners = listeners(tmp_path)
    for name in ("train-1", "train-3", "train-4", "zone-2", "zone-3", "depot", "yard"):
        rows = paths(tmp_path / f"{name}.toml")
        assert rows
        assert [owners[remote] for _, _, remote, _ in rows] == [peer for _, peer, _, _ in rows]
    assert on_demand(tmp_path / "train-4.toml") == ["zone-2", "zone-3", "yard", "depot"]


def test_a_zone_behind_gateways_is_reached_through_two_of_them(tmp_path):
    done("init", tmp_path, "--zones", 2, "--gateways", 2)
    assert [row[2:] for row in paths(tmp_path / "zone-2.toml")] == [
        ("127.0.0.1:47001", "primary"),
        ("127.0.0.1:47003", "standby"),
    ]


def test_a_fleet_with_one_zone_gains_another_and_no_file_changes(fleet):
    before = contents(fleet)
    said = done("add-wayside", fleet, "north", "--host", "192.0.2.7", "--ports", 5001, 5002)
    assert contents(fleet).items() > before.items()
    assert load_config(fleet / "north.toml").identity.member.role == "wayside"

    with (fleet / "train-1.toml").open("a") as file:
        file.write(said[said.index("\n[[path]]") :])
    assert paths(fleet / "train-1.toml")[2:] == [
        ("north-wifi", "north", "192.0.2.7:5001", "primary"),
        ("north-lte", "north", "192.0.2.7:5002", "join-on-failure"),
    ]
    assert on_demand(fleet / "train-1.toml") == ["north"]


def test_a_new_train_gets_no_revoked_zone_and_is_told_of_one_that_it_cannot_find(fleet):
    done("add-wayside", fleet, "gone")
    done("revoke", fleet, "gone")
    done("add-wayside", fleet, "north", "--host", "north.example")
    said = done("add-train", fleet, "new")
    assert {peer for _, peer, _, _ in paths(fleet / "new.toml")} == {"wayside"}
    assert "no [[path]] to north" in said
    assert "gone" not in said


def test_with_no_train_to_copy_a_new_one_still_gets_every_zone(line):
    expected = paths(line / "train-1.toml")
    (line / "train-1.toml").unlink()
    done("add-train", line)
    assert paths(line / "train-2.toml") == expected


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["zone-2"], "zone-2 already exists"),
        (["train-1"], "train-1 already exists"),
        (["../up"], "letters"),
        (["authority"], "authority's own files"),
        (["n" * 60], "Take 2 or more characters off"),
        (["north", "--host", "0.0.0.0"], "no train can send"),
        (["north", "--ports", 5, 5], "two different ones"),
        (["north", "--redis", "127.0.0.1:1"], "--redis needs --gateways"),
        (["north", "--neighbour", "zone3"], 'Did you mean "zone-3"'),
        (["north", "--neighbour", "train-1"], 'no wayside "train-1"'),
    ],
)
def test_a_wayside_that_cannot_be_added_leaves_no_file(line, arguments, problem):
    before = contents(line)
    assert problem in refusal("add-wayside", line, *arguments)
    assert contents(line) == before


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        (["--zones", 3, "--host", "192.0.2.1,192.0.2.2"], "2 hosts for 3 zones"),
        (["--zones", 2, "--chain", 3], "--zones has no effect with --chain"),
        (["--zones", 2, "--ports", 65534, 65535], "1 to 65535"),
    ],
)
def test_a_line_that_cannot_be_made_leaves_no_file(tmp_path, options, problem):
    assert problem in refusal("init", tmp_path / "line", *options)
    assert contents(tmp_path) == {}


def test_a_waysides_key_never_leaves_its_machine(line, tmp_path):
    own = tmp_path / "own"
    own.mkdir()
    done("request", own, "north")
    done("sign", line, own / "north.req", "--wayside", "--neighbour", "zone-3")
    assert not (line / "north.key").exists()
    for name in ("north.crt", "north.toml", "authority.crt", "zone-3.crt"):
        shutil.copy(line / name, own)
    assert load_config(own / "north.toml").identity.member.role == "wayside"
    assert [row[1] for row in paths(own / "north.toml")] == ["zone-3"]

    assert "for the wayside north" in done("sign", line, own / "north.req", "--renew")


def test_only_the_signer_makes_a_wayside_and_only_of_a_new_name(line):
    done("request", line, "north")
    assert "--host needs --wayside" in refusal("sign", line, line / "north.req", "--host", "a")
    assert "for the train north" in done("sign", line, line / "north.req")
    assert "already has a certificate" in refusal("sign", line, line / "north.req", "--wayside")
    assert "keeps a node's role" in refusal(
        "sign", line, line / "north.req", "--wayside", "--renew"
    )


def test_a_change_of_authority_waits_for_every_zone(line):
    done("add-authority", line)
    assert "waysides renew last" in refusal("renew", line, "zone-3")
    done("renew", line, "train-1")
    for name in ("zone-2", "wayside", "zone-3"):
        assert name in refusal("retire-authority", line)
        done("renew", line, name, "--new-key")
    done("retire-authority", line)
    for file in line.glob("*.toml"):
        assert len(load_config(file).identity.authorities) == 1


def test_check_names_the_zones_that_are_on_demand(line):
    said = done("check", line / "train-1.toml")
    assert "peer zone-3: attached on demand" in said
    assert "peer wayside" not in said


def with_path_to(fleet, peer, more=""):
    file = fleet / "train-1.toml"
    table = f'[[path]]\nname = "new"\npeer = "{peer}"\nremote = "127.0.0.1:1"\nuse = "primary"\n'
    file.write_text(file.read_text() + table + more)
    return file


@pytest.mark.parametrize("peer", ["zone-4", "zone-12", "depot"])
def test_check_warns_of_a_zone_whose_certificate_must_be_fetched(line, peer):
    result = run("check", with_path_to(line, peer))
    assert result.exit_code == 0
    assert f"no certificate of {peer}, so the node will fetch it" in result.stderr


@pytest.mark.parametrize(
    ("peer", "more", "problem"),
    [
        ("waysdie", "", 'Did you mean "wayside"'),
        ("Zone-2", "", 'Did you mean "zone-2"'),
        ("zone2", "", 'Did you mean "zone-2"'),
        ("zone 4", "", "no wayside can be called"),
        ("zone-4", 'transport = "adhoc"', "add its certificate"),
    ],
)
def test_a_peer_whose_certificate_would_never_come_is_refused(line, peer, more, problem):
    assert problem in refusal("check", with_path_to(line, peer, more))


def test_a_peer_table_confirms_a_name_that_looks_misspelt(line):
    done("check", with_path_to(line, "wayside2", '[[peer]]\nname = "wayside2"'))


def test_a_default_certificate_may_be_missing_but_not_one_that_the_file_names(line):
    file = line / "train-1.toml"
    (line / "zone-3.crt").unlink()
    assert "zone-3.crt" in refusal("check", file)
    file.write_text(file.read_text().replace("peers =", "#"))
    assert [peer.name for peer in load_config(file).identity.peers] == ["wayside", "zone-2"]


def test_check_warns_of_a_service_whose_paths_leave_a_zone_out(line):
    file = line / "train-1.toml"
    assert "paths in" not in run("check", file).stderr
    file.write_text(file.read_text() + '[[service]]\nname = "a"\npaths = ["wifi", "zone-2-wifi"]')
    warnings = run("check", file).stderr
    assert 'add "zone-3-wifi"' in warnings
    assert "no path to zone-2" not in warnings


def test_a_path_to_a_neighbour_does_not_change_how_check_judges_a_waysides_services(line):
    file = line / "zone-2.toml"
    tables = '[[service]]\nname = "a"\npaths = ["wayside-link", "wifi"]\n'
    tables += '[[forward]]\nservice = "a"\npeer = "train-1"\nlisten = "127.0.0.1:47999"\n'
    file.write_text(file.read_text() + tables)
    (warning,) = [row for row in run("check", file).stderr.splitlines() if "paths in" in row]
    assert 'has "wifi"' in warning
    assert "zone-2-wifi" in warning


def test_init_prints_commands_whose_borders_agree(tmp_path):
    said = done("init", tmp_path, "--zones", 3).replace(f"{tmp_path}/", "")
    assert [row.strip() for row in said.splitlines()[-4:]] == [
        "server-app wayside.toml --next zone-2 1000",
        "server-app zone-2.toml --previous wayside 1000 --next zone-3 2000",
        "server-app zone-3.toml --previous zone-2 2000",
        "vobc-app train-1.toml",
    ]


@pytest.mark.parametrize("kind", ["fleet", "gateways", "chain"])
def test_a_fleet_of_the_first_release_gains_a_zone_that_its_train_joins(tmp_path, kind):
    folder = shutil.copytree(Path(__file__).parents[2] / "release/0.1.0" / kind, tmp_path / kind)
    said = done("add-wayside", folder, "zone-2")
    done("add-train", folder, "new")
    assert on_demand(folder / "new.toml") == ["zone-2"]

    # Only the new zone's tables stay, since the simulator has no gateways and no chain.
    file = folder / "train-1.toml"
    file.write_text('[identity]\npeers = ["wayside.crt"]' + said[said.index("\n[[path]]") :])
    sim = Simulator()
    zone, train = sim.add(load_config(folder / "zone-2.toml")), sim.add(load_config(file))
    sim.advance(1)
    train.attach("zone-2")
    train.send("zone-2", b"here")
    sim.advance(1)
    assert zone.payloads == [b"here"]
