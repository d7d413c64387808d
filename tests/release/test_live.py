"""A real node of each earlier release talks to today's node."""

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from overlay.config import keyfiles
from overlay.core.crypto.identity import Issuer
from tests.release import live
from tests.support.security import run

ORDERED = '[[service]]\nname = "log"\nin_order = true\n'


@pytest.mark.parametrize("transport", ["udp", "quic"])
async def test_no_message_is_lost_or_doubled_in_a_switchover(tmp_path, mixed_releases, transport):
    async with live.open_pair(tmp_path / "fleet", transport=transport, **mixed_releases) as pair:
        train, wayside, wifi = pair.train, pair.wayside, pair.links["wifi"]
        await pair.exchange_until_on("wifi")

        # These arrive but their acknowledgements do not, so the backup will bring them again.
        wifi.cut("down")
        await wayside.receive(await train.send(wayside))
        # These go into a dead link, so only the backup can deliver them.
        wifi.cut()
        assert await pair.exchange() == {"lte"}
        await train.event("Switchover", old_path="wifi", new_path="lte", reason="failure")
        await pair.exchange_until_on("lte")

        wifi.restore()
        await pair.exchange_until_on("wifi")
        await train.event("Switchover", old_path="lte", new_path="wifi")

        assert train.events_like("PeerLeft") == wayside.events_like("PeerLeft") == []
        await pair.close_and_check_delivery()


@pytest.mark.usefixtures("first_release_only")
async def test_an_old_peer_confirms_nothing_but_gets_its_messages_and_in_order(
    tmp_path, mixed_releases
):
    train_is_new = mixed_releases["train"] == live.TODAY
    toml = {"train_toml" if train_is_new else "wayside_toml": ORDERED}
    async with live.open_pair(
        tmp_path / "fleet", transport="udp", **mixed_releases, **toml
    ) as pair:
        new, old = (pair.train, pair.wayside) if train_is_new else (pair.wayside, pair.train)

        # The lifetime is longer than the test's patience, so neither call may wait for its end.
        options = {"peer": old.name, "lifetime_ms": 600_000}
        assert await new.ask("request", payload=b"route?".hex(), **options) == "unsupported"
        new.sent.append(b"limit 25")
        assert await new.ask("send_confirmed", payload=b"limit 25".hex(), **options) == "unknown"
        await old.receive([b"limit 25"])

        # The first are lost, and the large one takes many frames. Either could be overtaken.
        for link in pair.links.values():
            link.cut()
        log = await new.send(old, (32, 65_536), service="log")
        for link in pair.links.values():
            link.restore()
        log += await new.send(old, (32, 3000, 32), service="log")
        await old.receive(log)

        assert [each.payload for each in old.messages] == [b"limit 25", *log]
        await pair.close_and_check_delivery()


async def test_an_old_node_takes_todays_authority_and_certificates(tmp_path, mixed_releases):
    options = {"transport": "udp", "maker": live.TODAY, **mixed_releases}
    async with live.open_pair(tmp_path / "fleet", **options) as pair:
        await pair.exchange_until_on("wifi")
        await pair.close_and_check_delivery()


async def test_an_old_node_takes_certificates_with_prefixes(tmp_path, mixed_releases):
    def give_addresses(folder):
        for name in (live.WAYSIDE, live.TRAIN):
            said = run("renew", folder, name, "--network", "10.78.0.0/16,fd78::/48")
            assert f"Prefixes of {name}" in said

    options = {"transport": "udp", "prepare": give_addresses, **mixed_releases}
    async with live.open_pair(tmp_path / "fleet", **options) as pair:
        await pair.exchange()
        await pair.close_and_check_delivery()


@pytest.mark.usefixtures("first_release_only")
async def test_an_old_peer_is_sent_nothing_of_a_list_of_revocations(
    tmp_path, mixed_releases, monkeypatch
):
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)

    def give_list(folder):
        """Only today's release reads a file of this name."""
        (seed,) = keyfiles.read_private_keys(folder / "authority.key", Ed25519PrivateKey)
        issuer = Issuer(keyfiles.read_authorities(folder / "authority.crt")[0], seed)
        signed = issuer.revoke(dict.fromkeys(range(1, 1000), 0), now_s=0)
        for name in (live.TRAIN, live.WAYSIDE):
            text = keyfiles.pem(keyfiles.REVOCATIONS_LABEL, signed.der)
            (folder / f"{name}.learned.crl").write_text(text)

    async with live.open_pair(
        tmp_path / "fleet", transport="udp", **mixed_releases, prepare=give_list
    ) as pair:
        await pair.exchange()
        await pair.exchange()
        await pair.close_and_check_delivery()


def test_a_commit_that_the_history_lacks_is_named_with_the_fix(tmp_path, system_tool):
    system_tool("git")
    with pytest.raises(live.HistoryMissingError, match=r"commit 1234567.*git fetch --unshallow"):
        live.install("0.1.0", "1234567890" * 4, tmp_path)
