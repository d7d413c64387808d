import errno
import json
import socket
import time

import pytest

from overlay.core.crypto.identity import DAY_S
from overlay.fleet.lint import check_config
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
    assert [cause in warning for warning in findings.warnings] == [True, True]
