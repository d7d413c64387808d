"""Today's zones, beside a real wayside of each earlier release."""

import pytest
import trio
from click.testing import CliRunner

import overlay
from overlay.cli.main import main
from overlay.fleet.create import init_fleet
from overlay_lab.support.measuring import free_ports
from tests.release import live
from tests.support.waiting import PATIENCE_S, until


async def test_a_train_releases_an_old_wayside_with_nothing_lost(tmp_path, release_code):
    init_fleet(tmp_path / "fleet", trains=1, ports=tuple(free_ports(2)))
    async with (
        live.open_live_node(release_code, tmp_path / "fleet/wayside.toml") as old,
        overlay.open_node(tmp_path / "fleet/train-1.toml") as train,
    ):
        for count in (1, 2):
            train.attach("wayside")
            assert await train.send("wayside", bytes([count]), lifetime_ms=60_000)
            train.release("wayside")
            await old.receive([bytes([count])])
            await until(lambda: train.statistics().peers["wayside"].attachment == "released")
        await old.event("PeerLeft", reason="goodbye")
        assert len(old.messages) == 2


@pytest.mark.usefixtures("first_release_only")
async def test_an_old_wayside_refuses_another_and_goes_on_serving(tmp_path, release_code):
    folder, ports = tmp_path / "fleet", free_ports(4)
    init_fleet(folder, trains=1, ports=tuple(ports[:2]))
    arguments = ["add-wayside", str(folder), "zone-2", "--ports", *map(str, ports[2:])]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    file = folder / "zone-2.toml"
    path = f'name = "line"\npeer = "wayside"\nremote = "127.0.0.1:{ports[0]}"\nuse = "primary"'
    file.write_text(f"{file.read_text()}\n[[path]]\n{path}\n")
    async with (
        live.open_live_node(release_code, folder / "wayside.toml") as old,
        overlay.open_node(file) as zone,
    ):
        # This counts a certificate that was known, which is fetched once Discovers go unanswered.
        await until(lambda: zone.statistics().counters["handshakes_unasked"])
        async with overlay.open_node(folder / "train-1.toml") as train:
            with trio.fail_after(PATIENCE_S):
                await train.wait_for_peer("wayside")
            await old.event("PeerJoined", peer="train-1")
        assert zone.peers() == [] and old.events_like("PeerJoined", peer="zone-2") == []
