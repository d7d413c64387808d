"""What `overlay check` finds out about a chain's radios on this machine."""

import contextlib
import errno
import os
import socket
import stat
from collections.abc import Iterator

from overlay.config import Config
from overlay.config.chain import radios_of
from overlay.config.table import fail
from overlay.transports import calls
from overlay.transports import socket_options as options
from overlay.util.address import explain_bind_error


def try_radios(config: Config) -> Iterator[str]:
    """Yields warnings. Raises ConfigError if a port is taken."""
    named = {row.interface for row in config.paths} | {row.interface for row in config.listens}
    with contextlib.ExitStack() as sockets:
        for place, radio in radios_of(config):
            address, interface = radio.address, radio.interface
            if interface and not options.interface_index(interface):
                if interface not in named:  # a table's first interface is checked as any other
                    yield f'{place} would wait for the interface "{interface}", which is missing.'
                continue
            try:
                family, *_, target = socket.getaddrinfo(
                    address.host, address.port, flags=socket.AI_NUMERICHOST
                )[0]
                sockets.enter_context(
                    calls.open_hearing(family, target, options.Binding(interface))
                )
            except OSError as error:
                problem = f"{place} {explain_bind_error(address, error)}"
                if error.errno == errno.EADDRINUSE:
                    fail(config.source, problem)
                yield f"{problem} Ignore this if the file is for another machine."
            to_all = calls.is_group(address.host) or calls.is_broadcast(address.host)
            if address in radio.remotes and not to_all:
                yield (
                    f'{place} would send to "{address}", where it hears, and that is no broadcast '
                    "or multicast address here. Set both address and remote."
                )
    file = config.hop_key and config.hop_key.path
    if file and os.name == "posix" and file.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        yield f"other users have access to the hop key {file}. Run `chmod 600` on it."
