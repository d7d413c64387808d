import errno
import json
import socket
import time
from dataclasses import replace

import pytest

from overlay import open_node
from overlay.config import ForwardConfig, load_config
from overlay.core.crypto.identity import DAY_S
from overlay.fleet.create import add_train
from overlay.fleet.lint import check_config
from overlay.fleet.lint_services import service_warnings
from overlay.testing import Simulator
from overlay_lab.support.measuring import free_ports
from tests.cli.files.commands import refusal, run


def warnings_of(path):
    result = run("check", path, "--json")
    assert result.exit_code == 0
    return json.loads(result.stdout)["warnings"]


@pytest.fixture
def wayside(fleet, edit):
    """The wayside's configuration, on whichever ports are free."""
    edit(":47001", ":0", "wayside.toml")
    return edit(":47002", ":0", "wayside.toml")


def test_a_new_fleet_checks_clean(fleet, wayside):
    result = run("check", fleet / "train-1.toml")
    assert (result.exit_code, result.stderr) == (0, "")
    assert "path lte: join-on-failure, udp to wayside at 127.0.0.1:47002" in result.stdout
    assert warnings_of(wayside) == []


def test_check_refuses_a_bad_file(edit):
    assert 'Did you mean "misses"?' in refusal("check", edit("misses =", "mises ="))


def test_check_finds_a_port_in_use(wayside, edit):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        port = holder.getsockname()[1]
        edit(':0"', f':{port}"', "wayside.toml")
        message = refusal("check", wayside)
    assert f'[[listen]] "wifi" cannot listen on 127.0.0.1:{port}: port {port} is already' in message


async def test_a_running_nodes_file_can_be_checked_before_a_reload(wayside, edit):
    (port,) = free_ports(1)
    edit(':0"', f':{port}"', "wayside.toml")
    async with open_node(wayside):
        (warning,) = warnings_of(edit("lifetime_ms = 1000", "lifetime_ms = 200", "wayside.toml"))
        assert "lifetime_ms is 200" in warning


def test_another_machines_address_is_only_a_warning(wayside, monkeypatch):
    def bind(self, address):
        raise OSError(errno.EADDRNOTAVAIL, "Cannot assign requested address")

    monkeypatch.setattr(socket.socket, "bind", bind)
    assert "not an address of this machine" in warnings_of(wayside)[0]


def test_check_warns_of_a_host_that_does_not_resolve(fleet, monkeypatch):
    def getaddrinfo(*arguments, **options):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    assert "cannot resolve" in warnings_of(fleet / "train-1.toml")[0]


@pytest.mark.parametrize("name", ["train-1.toml", "wayside.toml"])
@pytest.mark.parametrize(("lifetime_ms", "warned"), [(299, True), (300, True), (301, False)])
def test_check_warns_of_a_lifetime_that_ends_before_a_failure_is_detected(
    wayside, edit, name, lifetime_ms, warned
):
    result = run("check", edit("lifetime_ms = 1000", f"lifetime_ms = {lifetime_ms}", name))
    assert result.exit_code == 0
    assert ("is 300 ms (heartbeat_ms * misses)" in result.stderr) == warned


def test_a_slow_heartbeat_counts_on_a_primary_but_not_on_a_backup(edit):
    assert warnings_of(edit('"join-on-failure"', '"standby"\nheartbeat_ms = 5000')) == []
    (warning,) = warnings_of(edit('"primary"', '"primary"\nheartbeat_ms = 400'))
    assert '"wifi" is 1200 ms' in warning


def test_check_warns_of_backups_with_no_primary(edit):
    (warning,) = warnings_of(edit('"primary"', '"standby"'))
    assert "no path to wayside is a primary" in warning


def test_check_warns_of_a_key_that_others_can_read(fleet):
    (fleet / "train-1.key").chmod(0o644)
    (warning,) = warnings_of(fleet / "train-1.toml")
    assert "chmod 600" in warning


@pytest.mark.parametrize(("days", "cause"), [(-2, "not valid until"), (3600, "valid only until")])
def test_check_warns_of_certificate_dates(fleet, days, cause):
    findings = check_config(fleet / "train-1.toml", now_s=time.time() + days * DAY_S)
    ours = [each for each in findings.warnings if each.startswith("the certificate")]
    assert [cause in warning for warning in ours] == [True, True]


def with_service(file, keys, name="cctv"):
    file.write_text(f'{file.read_text()}\n[[service]]\nname = "{name}"\n{keys}\n')
    return file


def test_check_shows_each_service(fleet):
    keys = 'priority = "bulk"\npaths = ["wifi"]\nduplicate = false\nresend = false\nrate_kbps = 40'
    file = with_service(with_service(fleet / "train-1.toml", keys), "in_order = true", "logs")
    result = run("check", file)
    assert result.stderr == ""
    assert result.stdout.splitlines()[-2:] == [
        "  service cctv: bulk, lifetime 1000 ms, only on wifi, one copy, no resends, "
        "at most 40 kbit/s",
        "  service logs: normal, lifetime 1000 ms, in order",
    ]
    assert json.loads(run("check", file, "--json").stdout)["services"][0]["paths"] == ["wifi"]


@pytest.mark.parametrize("name", ["train-1.toml", "wayside.toml"])
def test_check_warns_that_one_order_for_all_defeats_priorities(wayside, edit, name):
    (warning,) = warnings_of(edit("[overlay]", "[overlay]\nin_order = true", name))
    assert "defeats priorities" in warning


FORWARD = '[[forward]]\nservice = "cctv1"\ntarget = "127.0.0.1:6000"'


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        ('paths = ["lte"]', "wakes no cold backup"),
        ('paths = ["lte", "wifi"]', None),
        ("lifetime_ms = 300", "before a switchover could rescue them"),
        ("lifetime_ms = 301", None),
        ("lifetime_ms = 300\nresend = false", None),
        ('lifetime_ms = 300\npaths = ["wifi"]', None),
        ("in_order = true\nresend = false", "holds up the later ones"),
        (FORWARD, 'Did you mean "cctv1"?'),
        (FORWARD.replace("cctv1", "cctv"), None),
    ],
)
def test_check_warns_of_a_service_that_will_surprise(fleet, keys, warned):
    warnings = warnings_of(with_service(fleet / "train-1.toml", keys))
    assert [warned in warning for warning in warnings] == ([True] if warned else [])


def test_check_warns_of_a_forward_whose_service_has_no_path_to_its_peer():
    fleet = Simulator().fleet
    config = fleet.train("train-1", services=[{"name": "cctv", "paths": ["wifi"]}])
    paths = (*config.paths, replace(config.paths[0], name="depot", peer="depot"))
    forwards = tuple(ForwardConfig("cctv", peer=peer) for peer in ("wayside", "depot"))
    (warning,) = service_warnings(replace(config, paths=paths, forwards=forwards), 300)
    assert "has no path to depot" in warning


def test_a_waysides_paths_are_compared_with_the_trains_files_beside_it(fleet, wayside, edit):
    (fleet / "broken.toml").write_text("[[path")
    with_service(wayside, 'paths = ["wifi", "radio"]')
    (warning,) = warnings_of(wayside)
    assert 'has "radio", but no train' in warning
    assert "Choose from lte, wifi." in warning
    edit('name = "lte"', 'name = "radio"', "train-2.toml")
    assert warnings_of(wayside) == []
    for file in fleet.glob("train-*.toml"):
        file.unlink()
    assert warnings_of(wayside) == []


def test_a_new_train_gets_the_services_of_the_first_but_not_the_waysides(fleet):
    keys = 'priority = "bulk"\npaths = ["wifi"]\nresend = false\nlifetime_ms = 400'
    first = load_config(with_service(fleet / "train-1.toml", keys))
    assert load_config(add_train(fleet)).services == first.services
    for file in fleet.glob("train-*.toml"):
        file.unlink()
    with_service(fleet / "wayside.toml", keys)
    assert load_config(add_train(fleet)).services == ()
