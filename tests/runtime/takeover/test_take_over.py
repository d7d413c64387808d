"""Real processes take over from each other under a stream of messages."""

import signal
import socket
import urllib.request

import pytest
import trio

from overlay_lab.support.measuring import free_ports
from tests.support.processes import udp_sockets


async def check_page(address):
    with await trio.to_thread.run_sync(urllib.request.urlopen, f"http://{address}/") as page:
        assert page.status == 200


@pytest.mark.parametrize("replaced", ["wayside", "train"])
async def test_nothing_is_lost_or_doubled_and_the_peer_notices_nothing(line, replaced):
    file, other, name = line.wayside, line.train, "wayside"
    if replaced == "train":
        file, other, name = line.train, line.wayside, "train-1"
    old = await line.serve(file)
    async with line.stream(other, name) as stream:
        await stream.answered_by(old)
        sockets, events = udp_sockets(old.pid), stream.node.events()
        for _ in range(2):
            new = await line.serve(file, "take-over")
            await old.ends(0)
            await stream.answered_by(old := new)
        await stream.check_whole()
        assert udp_sockets(new.pid) == sockets != set()
    assert not {type(event).__name__ async for event in events} & {"PeerJoined", "Switchover"}


async def test_quic_reconnects_and_loses_nothing(line):
    for file in line.wayside, line.train:
        line.edit(file, '"udp"', '"quic"')
    old = await line.serve(line.wayside)
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        await stream.answered_by(await line.serve(line.wayside, "take-over"))
        await stream.check_whole()


@pytest.mark.parametrize("step", ["new-asked", "new-restored"])
@pytest.mark.parametrize("fate", ["SIGKILL", "SIGSTOP"])
async def test_the_old_process_goes_on_if_the_new_one_fails_before_the_commit(line, step, fate):
    old = await line.serve(line.wayside, PAUSE_S_MAX="0.5")
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = await line.start(line.wayside, "take-over", step, fate).says("struck")
        await old.says("take_over_failed")
        await stream.answered_by(old)
        if fate == "SIGSTOP":
            new.process.send_signal(signal.SIGCONT)
            await new.ends(2)
            assert "too slow" in new.output
            await stream.answered_by(old)
        await stream.check_whole()


@pytest.mark.parametrize("step", ["old-asked", "old-offered", "old-ready"])
async def test_a_snapshot_is_not_used_if_the_old_process_dies_before_the_commit(line, step):
    old = await line.serve(line.wayside, "plain", step, "SIGKILL")
    standby = await line.start(line.wayside, "standby").says("standing_by")
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = line.start(line.wayside, "take-over")
        await new.ends(2)
        assert "serving" not in new.output
        await stream.answered_by(standby)
        stream.check_none_doubled()


@pytest.mark.parametrize(
    "step", ["old-asked", "old-offered", "old-ready", "old-committed", "new-committed"]
)
async def test_a_short_pause_only_delays_the_take_over(line, step):
    faults = {"old": (), "new": ()} | {step[:3]: (step, "SIGSTOP")}
    old = await line.serve(line.wayside, "plain", *faults["old"])
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = line.start(line.wayside, "take-over", *faults["new"])
        paused = await (old if faults["old"] else new).says("struck")
        await trio.sleep(0.3)
        paused.process.send_signal(signal.SIGCONT)
        await old.ends(0)
        await stream.answered_by(new)
        await stream.check_whole()


async def test_an_old_process_that_wakes_after_the_new_one_gave_up_goes_on(line):
    old = await line.serve(line.wayside, "plain", "old-ready", "SIGSTOP")
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = line.start(line.wayside, "take-over")
        await new.ends(2)
        assert "it is paused" in new.output
        old.process.send_signal(signal.SIGCONT)
        await stream.answered_by(old)
        await stream.check_whole()


async def test_the_lock_passes_on_even_if_the_old_process_dies_at_the_commit(line):
    old = await line.serve(line.wayside, "plain", "old-committed", "SIGKILL")
    standby = await line.start(line.wayside, "standby").says("standing_by")
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = await line.serve(line.wayside, "take-over")
        await stream.answered_by(new)
        await stream.check_whole()
    assert "standby_serves" not in standby.output
    new.process.kill()
    await standby.says("serving")


async def test_a_death_after_the_commit_is_a_crash_which_the_standby_covers(line):
    old = await line.serve(line.wayside)
    standby = await line.start(line.wayside, "standby").says("standing_by")
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        line.start(line.wayside, "take-over", "new-committed", "SIGKILL")
        await old.ends(0)
        await stream.answered_by(standby)
        stream.check_none_doubled()


async def test_of_several_take_overs_at_once_one_process_is_left(line):
    old = await line.serve(line.wayside)
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        rivals = [line.start(line.wayside, "take-over") for _ in range(3)]
        await old.ends(0)
        with trio.fail_after(60):
            while len(left := [each for each in rivals if each.process.poll() is None]) > 1:  # noqa: ASYNC110
                await trio.sleep(0.01)
        await stream.answered_by(left[0])
        await stream.check_whole()


async def test_a_bad_file_says_why_and_leaves_the_old_process_serving(line):
    old, good = await line.serve(line.wayside), line.wayside.read_text()
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", 0))
        taken = f"127.0.0.1:{holder.getsockname()[1]}"
        async with line.stream(line.train, "wayside") as stream:
            for text, why in [
                (good + "nonsense", "wayside.toml"),
                (f'{good}[[listen]]\nname = "x"\naddress = "{taken}"', "in use.* Nothing was"),
                (good.replace("127.0.0.1", "0.0.0.0"), "another address or transport"),
                (line.train.read_text(), "snapshot is of another node"),
            ]:
                line.wayside.write_text(text)
                new = await line.start(line.wayside, "take-over").says(f"Error: .*{why}")
                await new.ends(2)
                await stream.answered_by(old)
            await stream.check_whole()


async def test_a_path_that_has_changed_joins_again(line):
    old = await line.serve(line.train)
    async with line.stream(line.wayside, "train-1") as stream:
        await stream.answered_by(old)
        line.edit(line.train, f":{line.ports[0]}", f":{line.ports[1]}")
        line.edit(line.train, '"lte"', '"modem"')
        await stream.answered_by(await line.serve(line.train, "take-over"))
        await stream.check_whole()


async def test_a_listener_that_is_gone_is_a_link_that_has_failed(line):
    old = await line.serve(line.wayside)
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        line.edit(line.wayside, '"wifi"', '"other"')
        line.edit(line.wayside, f":{line.ports[0]}", f":{free_ports(1)[0]}")
        await stream.answered_by(await line.serve(line.wayside, "take-over"))
        await stream.check_whole()


@pytest.mark.parametrize("mode", ["take-over", "standby"])
async def test_the_monitors_port_and_the_spool_move(line, mode):
    with socket.create_server(("127.0.0.1", 0)) as trial:
        address = f"127.0.0.1:{trial.getsockname()[1]}"
    for file in line.wayside, line.train:
        line.add(file, f'[spool]\nfile = "{file.stem}.spool"')
    line.add(line.wayside, f'[monitor]\naddress = "{address}"')
    old = await line.serve(line.wayside)
    async with line.stream(line.train, "wayside") as stream:
        await stream.answered_by(old)
        new = line.start(line.wayside, mode)
        if mode == "standby":
            await new.says("standing_by")
            await check_page(address)  # a monitor that is still starting is slow to free its port
            old.process.kill()
        await stream.answered_by(new)
        await new.says("event=monitor ")
        await check_page(address)
        if mode == "take-over":
            await stream.check_whole()


@pytest.mark.parametrize("command", [("overlay", "run"), ("server-app",), ("vobc-app",)])
async def test_each_command_takes_over_and_stands_by(line, command):
    file = line.train if command == ("vobc-app",) else line.wayside
    nothing = line.command(*command, file, "--take-over")
    await nothing.ends(2)
    assert "Start it without --take-over" in nothing.output
    old = await line.command(*command, file, "--standby").says("started|polls=")
    standby = await line.command(*command, file, "--standby").says("standing_by")
    new = await line.command(*command, file, "--take-over").says("started|polls=")
    await old.ends(0)
    assert "standby_serves" not in standby.output
    new.process.terminate()
    await new.ends(0)
    await standby.says("started|polls=")


async def test_an_application_for_the_other_role_takes_nothing_over(line):
    wayside, train = await line.serve(line.wayside), await line.serve(line.train)
    for name, file in ("vobc-app", line.wayside), ("server-app", line.train):
        await line.command(name, file, "--take-over").ends(2)
    assert "handed_over" not in wayside.output + train.output


async def test_a_spool_that_a_plain_start_refuses_is_refused_before_the_commit_point(line):
    old = await line.serve(line.wayside)
    line.add(line.wayside, '[spool]\nfile = "."')
    new = await line.start(line.wayside, "take-over").says("is not a spool")
    await new.ends(2)
    assert old.process.poll() is None
