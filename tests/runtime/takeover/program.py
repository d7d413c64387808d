"""An application for the tests: `python program.py CONFIG MODE [STEP SIGNAL]`.

It answers each message with the message and a count, which it passes on in a take-over. At the
STEP of a take-over it sends itself the SIGNAL.
"""

import os
import signal
import sys

import trio

import overlay
from overlay.runtime.takeover import channel, successor

# Each step is a call on the channel: its name, its first argument, and when the signal comes.
STEPS = {
    "new-asked": ("receive_offer", None, "before"),
    "new-restored": ("send_mark", channel.READY, "before"),
    "new-committed": ("receive_mark", channel.COMMIT, "after"),
    "old-asked": ("send_offer", None, "before"),
    "old-offered": ("receive_mark", channel.READY, "before"),
    "old-ready": ("send_mark", channel.COMMIT, "before"),
    "old-committed": ("send_mark", channel.COMMIT, "after"),
}


def plant(step, name):
    method, mark, when = STEPS[step]
    real, left = getattr(channel.Channel, method), [signal.Signals[name]]

    def strike(moment, first):
        if left and moment == when and mark in (None, first):
            print("struck", flush=True)
            os.kill(os.getpid(), left.pop())

    def call(self, first, *rest):
        strike("before", first)
        result = real(self, first, *rest)
        strike("after", first)
        return result

    setattr(channel.Channel, method, call)


async def work(node):
    inherited = node.inherited("count")
    count = int(inherited.state) if inherited else 0
    node.on_take_over("count", lambda: overlay.Handover(b"%d" % count))
    print("serving", flush=True)
    async for message in node:
        count += 1
        node.reply(message, b"%s %d %d" % (message.payload, count, os.getpid()))


async def main(config, mode, *fault):
    overlay.log_to_stderr()
    # A loaded machine must not fail a take-over that the test wants to succeed.
    successor.PAUSE_S_MAX = float(os.environ.get("PAUSE_S_MAX", "30"))
    if fault:
        plant(*fault)
    try:
        await overlay.serve(config, work, take_over=mode == "take-over", standby=mode == "standby")
    except overlay.ConfigError as error:
        print("Error:", error, flush=True)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(trio.run(main, *sys.argv[1:]))
