"""Runs one node for `live.py`: `python live_node.py CONFIG`.

Every release must be able to run this file, so it uses only what was public in 0.1.0, except in
the orders `send_confirmed` and `request`. It takes orders on stdin and reports on stdout, one JSON
object a line. It closes the node when stdin ends.
"""

import dataclasses
import json
import sys

import trio

import overlay


def report(kind, **fields):
    print(json.dumps({"kind": kind, **fields}), flush=True)


def report_modules():
    """Say which files the project's modules came from, to prove which release this is."""
    files = [
        each.__file__ for name, each in list(sys.modules.items()) if name.startswith("overlay")
    ]
    report("modules", files=files)


async def report_messages(node):
    async for message in node:
        report("message", sender=message.sender, payload=message.payload.hex(), path=message.path)


async def report_events(events):
    async for event in events:
        fields = dataclasses.asdict(event)
        fields = {k: v.hex() if isinstance(v, bytes) else v for k, v in fields.items()}
        report("event", name=type(event).__name__, **fields)


async def send(node, peer, payload, **options):
    return await node.send(peer, bytes.fromhex(payload), **options)


async def send_confirmed(node, peer, payload, **options):
    return await node.send_confirmed(peer, bytes.fromhex(payload), **options)


async def request(node, peer, payload, **options):
    """Return the reply, or why there was none."""
    try:
        return (await node.request(peer, bytes.fromhex(payload), **options)).payload.hex()
    except overlay.RequestFailed as error:
        return error.reason


async def wait_for_peer(node, peer):
    await node.wait_for_peer(peer)


async def active_path(node, peer):
    return node.statistics().peers[peer].active_path


ORDERS = {
    order.__name__: order for order in (send, send_confirmed, request, wait_for_peer, active_path)
}


async def main(config):
    overlay.log_to_stderr()
    async with trio.open_nursery() as tasks, overlay.open_node(config) as node:
        tasks.start_soon(report_events, node.events())
        tasks.start_soon(report_messages, node)
        report_modules()
        while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
            arguments = json.loads(line)
            report("answer", value=await ORDERS[arguments.pop("order")](node, **arguments))
    report_modules()


if __name__ == "__main__":
    trio.run(main, sys.argv[1])
