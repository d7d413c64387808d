import errno
import os
import re
import shlex
import shutil
import stat
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509

from overlay import ConfigError, load_config
from overlay.config import keyfiles
from overlay.fleet import ca
from overlay.fleet.create import init_fleet
from tests.support.security import contents, identity, refusal, run


def serial(folder, name):
    return identity(folder, name).member.serial


def test_revoking_covers_every_certificate_of_that_name_and_no_other(fleet):
    run("add-train", fleet, "train-1.b")
    serials = {serial(fleet, "train-1")}
    for options in ([], ["--new-key"]):
        run("renew", fleet, "train-1", *options)
        serials.add(serial(fleet, "train-1"))
    for suffix in ("crt", "key", "toml"):
        (fleet / f"train-1.{suffix}").unlink()  # gone on board
    assert "3 certificates" in run("revoke", fleet, "train-1")
    assert identity(fleet, "wayside").revoked == serials

    crl = x509.load_pem_x509_crl((fleet / "revoked.crl").read_bytes())
    authority = x509.load_pem_x509_certificate((fleet / "authority.crt").read_bytes())
    assert crl.is_signature_valid(authority.public_key())
    assert {entry.serial_number for entry in crl} == serials


@pytest.mark.parametrize("words", [["train-2"], [".", "train-2"], ["train-2", "../fleet"]])
def test_the_directory_may_be_left_out_or_come_last(fleet, monkeypatch, words):
    monkeypatch.chdir(fleet)
    run("renew", *words)
    run("revoke", *words)
    assert serial(fleet, "train-2") in identity(fleet, "wayside").revoked
    assert "already revoked" in run("revoke", *words)
    assert "train-2 is revoked" in run("check", "train-2.toml")


def test_revocations_made_at_once_are_all_kept(tmp_path):
    init_fleet(tmp_path, trains=8)
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: ca.revoke(tmp_path, f"train-{n}"), range(1, 9)))
    assert len(identity(tmp_path, "wayside").revoked) == 8


@pytest.mark.parametrize("command", ["revoke", "renew"])
@pytest.mark.parametrize(
    ("name", "said"), [("trian-1", "Did you mean"), ("../x", "cannot be"), ("authority", "own")]
)
def test_a_wrong_name_changes_nothing(fleet, command, name, said):
    before = contents(fleet)
    assert said in refusal(command, fleet, name)
    assert contents(fleet) == before


@pytest.mark.parametrize("damage", ["cut", "empty", "foreign", "second cut"])
def test_a_bad_list_is_never_overwritten_and_stops_a_start(fleet, tmp_path, damage):
    init_fleet(tmp_path / "other", trains=1)
    run("revoke", tmp_path / "other", "train-1")
    run("revoke", fleet, "train-1")
    text, foreign = ((f / "revoked.crl").read_text() for f in (fleet, tmp_path / "other"))
    texts = {"cut": text[:150], "empty": "", "foreign": foreign, "second cut": text + text[:150]}
    (fleet / "revoked.crl").write_text(texts[damage])
    before = contents(fleet)
    assert "revoked.crl" in refusal("revoke", fleet, "train-2")
    assert "revoked.crl" in refusal("check", fleet / "wayside.toml")
    assert contents(fleet) == before


def test_a_list_that_the_configuration_names_must_exist(fleet):
    file = fleet / "wayside.toml"
    file.write_text(file.read_text().replace("[identity]", '[identity]\nrevoked = "a.crl"'))
    with pytest.raises(ConfigError, match=r"a\.crl: no such file"):
        load_config(file)


@pytest.mark.parametrize("name", ["train-1", "wayside"])
@pytest.mark.parametrize("new_key", [False, True])
def test_a_renewal_is_newer_and_only_the_superseded_can_be_revoked(fleet, name, new_key):
    old = identity(fleet, name)
    run("renew", fleet, name, "--days", 30, *["--new-key"] * new_key)
    run("revoke", fleet, name, "--superseded")
    new = identity(fleet, name)
    assert (new.private_key != old.private_key) == new_key
    assert new.member.role == old.member.role
    assert new.member.not_before_s > old.member.not_before_s
    assert new.member.not_after_s == pytest.approx(time.time() + 30 * 86_400, abs=600)
    assert new.revoked == {old.member.serial}
    assert (fleet / f"{name}.key").read_text().count("BEGIN") == 1
    assert stat.S_IMODE((fleet / f"{name}.key").stat().st_mode) == 0o600
    assert "overlay renew" in run("check", fleet / f"{name}.toml")
    run("renew", fleet, name)


def test_a_revoked_key_is_never_certified_again(fleet):
    run("revoke", fleet, "train-1")
    run("request", fleet, "train-1")
    assert "--new-key" in refusal("renew", fleet, "train-1")
    assert "--new-key" in refusal("sign", fleet, fleet / "train-1.req", "--renew")
    run("renew", fleet, "train-1", "--new-key")
    assert serial(fleet, "train-1") not in identity(fleet, "wayside").revoked


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("good_calls", range(4))
def test_a_renewal_that_fails_at_any_step_leaves_a_working_pair(
    fleet, monkeypatch, call, good_calls
):
    before, real, calls = contents(fleet), getattr(os, call), []

    def failing(*arguments):
        calls.append(arguments)
        if len(calls) > good_calls:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(os, call, failing)
        assert "No space left" in refusal("renew", fleet, "train-1", "--new-key")
    assert call == "replace" or contents(fleet) == before
    assert not list(fleet.rglob(".*"))
    assert identity(fleet, "train-1")
    run("renew", fleet, "train-1")
    assert identity(fleet, "train-1")


def test_a_key_made_on_the_train_never_leaves_it(fleet, tmp_path):
    train = tmp_path / "on board"
    fingerprint = run("request", train, "tram-7").split("fingerprint ")[1].split(".")[0]
    assert fingerprint in run("sign", fleet, train / "tram-7.req")
    assert not (fleet / "tram-7.key").exists()
    for name in ("tram-7.crt", "tram-7.toml", "authority.crt", "wayside.crt"):
        shutil.copy(fleet / name, train)
    assert "tram-7 is a train" in run("check", train / "tram-7.toml")

    keys = [identity(train, "tram-7").private_key]
    for _ in range(3):
        run("request", train, "tram-7", "--new-key")
        assert identity(train, "tram-7").private_key == keys[-1]  # until the certificate comes
        run("sign", fleet, train / "tram-7.req", "--renew")
        shutil.copy(fleet / "tram-7.crt", train)
        keys.append(identity(train, "tram-7").private_key)
    assert len(set(keys)) == 4
    assert (train / "tram-7.key").read_text().count("BEGIN") == 2


@pytest.mark.parametrize("name", ["train-1", "wayside"])
def test_a_request_cannot_take_a_name_in_use(fleet, tmp_path, name):
    run("request", tmp_path, name)
    (fleet / f"{name}.crt").rename(tmp_path / "moved.crt")
    before = contents(fleet)
    assert "--renew" in refusal("sign", fleet, tmp_path / f"{name}.req")
    assert contents(fleet) == before


def test_a_damaged_or_later_request_is_refused(fleet, tmp_path, monkeypatch):
    file, good = tmp_path / "a.req", ca.Request("a", bytes(range(32))).pem()
    with monkeypatch.context() as patch:
        patch.setattr(ca, "_REQUEST_VERSION", 2)
        later = ca.Request("a", bytes(range(32))).pem()
    for text, said in [
        (good[:60], "no whole"),
        (good.replace("AQAB", "AQAC"), "damaged"),
        (keyfiles.pem("OVERLAY REQUEST", b""), "damaged"),
        (later, "version 2"),
        (ca.Request("../a", bytes(range(32))).pem(), "cannot be a name"),
    ]:
        file.write_text(text)
        assert said in refusal("sign", fleet, file)


def test_an_added_train_takes_order_and_trust_in_the_clock_and_no_used_name(fleet):
    file = fleet / "train-1.toml"
    text = file.read_text().replace("[overlay]", "trust_clock = true\n[overlay]\nin_order = true")
    file.write_text(text)
    for path in fleet.glob("train-2.*"):
        path.unlink()
    assert "already exists" in refusal("add-train", fleet, "train-2")
    run("add-train", fleet)
    added = load_config(fleet / "train-3.toml")
    assert added.overlay.in_order and added.identity.trust_clock


def test_the_next_step_after_a_new_key_can_be_pasted(fleet):
    (step,) = re.findall("`overlay (.+)`", run("renew", fleet, "train-1", "--new-key"))
    assert "Revoked 1 certificate" in run(*shlex.split(step))
    run("revoke", fleet, "train-1")
    (step,) = re.findall("`overlay (.+)`", refusal("renew", fleet, "train-1"))
    assert "Renewed" in run(*shlex.split(step))
