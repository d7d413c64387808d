"""What an operator and Prometheus see of a standby, through a takeover."""

import json
import shutil
import signal
import urllib.request

import trio
from click.testing import CliRunner

from overlay.cli.main import main
from overlay.observe.control.client import waiting_standbys
from overlay_lab.support.process import python
from tests.support.fleets import free_port, make_fleet
from tests.support.waiting import PATIENCE_S, until

__all__ = ["free_port", "make_fleet"]


def run(site, name, file, *flags):
    site.launch(
        name, python("-c", "from overlay.cli.main import main; main()", "run", file, *flags)
    )
    return site.processes[name].pid


def add_monitor(file, port):
    file.write_text(f'{file.read_text()}\n[monitor]\naddress = "127.0.0.1:{port}"\n')


def overlay(*words):
    return CliRunner().invoke(main, [str(word) for word in words])


async def scrape_until(port, **wanted):
    """Returns all that `/metrics` then says."""

    def scrape():
        try:
            with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics", timeout=10) as page:
                lines = page.read().decode().splitlines()
        except OSError:
            return {}
        samples = [line.removeprefix("overlay_") for line in lines if line[0] != "#"]
        return {line.partition("{")[0]: float(line.split()[-1]) for line in samples}

    with trio.fail_after(PATIENCE_S):
        while True:
            if wanted.items() <= (seen := await trio.to_thread.run_sync(scrape)).items():
                return seen
            await trio.sleep(0.05)


async def test_a_standby_on_another_machine_has_its_own_status_and_metrics(site, free_port):
    site.make_fleet(trains=1, gateways=1)
    site.edit("lease_ms = 400", "lease_ms = 2000")  # so that load alone never ends it
    site.start("redis-1")
    here, port = site.folder / "wayside.toml", free_port()
    there = shutil.copy(here, site.folder / "elsewhere.toml")
    add_monitor(there, port)
    run(site, "first", here)
    await until(lambda: "event=started" in site.log("first"))
    run(site, "second", there)
    assert "standbys_up" not in await scrape_until(port, standby=1, redis_servers_up=1)
    await until(lambda: "standbys 1" in overlay("status", here).stdout)
    assert "Standby: it waits to serve" in overlay("status", there).stdout
    refused = overlay("events", there)
    assert refused.exit_code == 2 and "is a standby" in refused.stderr
    site.kill("first")
    await until(lambda: "standbys 0" in overlay("status", there).stdout)
    await until(lambda: "event=monitor " in site.log("second"))  # the node has the port now


async def test_on_one_machine_the_node_that_serves_has_the_port_and_shows_its_standby(
    site, make_fleet, free_port
):
    add_monitor(file := make_fleet(trains=1) / "wayside.toml", port := free_port())
    run(site, "first", file)
    await scrape_until(port, standby=0, standbys_up=0)
    pid = run(site, "second", file, "--standby")
    await scrape_until(port, standby=0, standbys_up=1)
    shown = overlay("status", file).stdout
    assert "Peers: none" in shown and f"Standing by: process {pid}" in shown
    assert json.loads(overlay("status", file, "--json", "--pid", pid).stdout)["standby"]
    site.processes["second"].send_signal(signal.SIGSTOP)
    await scrape_until(port, standbys_up=0)
    site.processes["second"].send_signal(signal.SIGCONT)
    await scrape_until(port, standbys_up=1)
    site.kill("first")
    await scrape_until(port, standby=0, standbys_up=0)
    assert waiting_standbys(file) == []
