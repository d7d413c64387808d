"""`overlay attach` and `overlay release`, and how a wayside that is not attached is shown."""

import json

import pytest
import trio

import overlay
from overlay.observe.control.client import fetch_status
from overlay.observe.monitor.metrics import render_metrics
from tests.support.waiting import until


def set_attach(file, lines):
    file.write_text(f"{file.read_text().partition('[[peer]]')[0]}\n[[peer]]\n{lines}\n")


async def test_the_commands_attach_and_release_and_every_view_says_so(fleet, command):
    file = fleet / "train-1.toml"
    set_attach(file, 'name = "wayside"\nattach = "on-demand"')
    async with (
        overlay.open_node(fleet / "wayside.toml") as wayside,
        overlay.open_node(file) as train,
    ):
        table = await command("status", file)
        assert table.splitlines()[-1].split()[:3] == ["wayside", "not-attached", "-"]
        pinged = json.loads(await command("ping", file, "--json", status=1))
        assert {path["result"] for path in pinged["paths"]} == {"not-attached"}
        metrics = render_metrics(await trio.to_thread.run_sync(fetch_status, file, None)).decode()
        assert 'overlay_peer_attached{node="train-1",peer="wayside"} 0.0' in metrics
        assert "overlay_peer_reachable{" not in metrics
        assert "was not attached" in await command("release", file, "wayside")
        assert wayside.statistics().counters["handshakes"] == 0

        assert "is attaching" in await command("attach", file, "wayside")
        await until(wayside.peers)
        assert "already attached" in await command("attach", file, "wayside")
        assert "peers: wayside" in await command("attach", file, "zone-9", status=2)
        assert "only a train" in await command("release", fleet / "wayside.toml", "x", status=2)

        assert await train.send("wayside", b"last words")
        assert "is releasing" in await command("release", file, "wayside")
        await until(lambda: not wayside.peers() and not train.peers())
        assert wayside.receive_nowait().payload == b"last words"

        set_attach(file, 'name = "wayside"')
        await train.reload()
        await until(wayside.peers)


@pytest.mark.parametrize(
    ("lines", "fix"),
    [
        ('name = "wayside"\nattach = "on-demnd"', 'Did you mean "on-demand"'),
        ('name = "wayside"\nattach = true', '"on-demand"'),
        ('name = "waysde"', 'Did you mean "wayside"'),
        ('attach = "always"', "name"),
        ('name = "wayside"\n[[peer]]\nname = "wayside"', "Keep one"),
    ],
)
def test_a_wrong_table_names_the_fix(fleet, lines, fix):
    set_attach(fleet / "train-1.toml", lines)
    with pytest.raises(overlay.ConfigError, match=r"\[\[peer\]\]") as caught:
        overlay.load_config(fleet / "train-1.toml")
    assert fix in str(caught.value)
