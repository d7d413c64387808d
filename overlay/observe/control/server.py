"""Serves the admin socket. No error here may stop the node."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

import msgspec
import trio

from overlay.config import Config
from overlay.core.events import Event
from overlay.observe.control import location
from overlay.observe.control.commands import Commands, Driver
from overlay.observe.control.messages import (
    CONNECTION_S_MAX,
    REQUEST_BYTES_MAX,
    End,
    Refused,
    Request,
)
from overlay.observe.log import log_warning
from overlay.observe.recorder import Recorder
from overlay.util.nursery import open_plain_nursery

CONNECTIONS_MAX = 16
REQUEST_S_MAX = 10
_ACCEPT_RETRY_S = 1


@asynccontextmanager
async def serve_admin_socket(
    config: Config, driver: Driver, recorder: Recorder, events: Callable[[], AsyncIterator[Event]]
) -> AsyncIterator[None]:
    """Serve for as long as the block lasts, if the node came from a file and uses real sockets."""
    with ExitStack() as cleanup:
        real = config.files is not None and driver.on_sockets
        listener = _listen(config, cleanup) if real and location.supported() else None
        if listener is None:
            yield
            return
        server = _Server(Commands(driver, recorder, events), driver)
        async with open_plain_nursery() as nursery:
            nursery.start_soon(server.accept, trio.socket.from_stdlib_socket(listener), nursery)
            yield
            nursery.cancel_scope.cancel()


def _listen(config: Config, cleanup: ExitStack) -> socket.socket | None:
    """Listen in the first folder that works. Logs those that fail, and returns None if all do."""
    failures, listener = [], None
    for folder in location.folders_to_serve():
        try:
            listener, path = location.listen(folder, config.source)
        except (OSError, ValueError) as error:
            failures.append(f"{folder}: {getattr(error, 'strerror', None) or error}")
        else:
            cleanup.enter_context(listener)
            cleanup.callback(_remove, path)
            break
    if failures:
        log_warning(
            config.identity.member.name,
            "control_folder_skipped" if listener else "control_unavailable",
            why="; ".join(failures),
            fix=f"set {location.FOLDER_VARIABLE} to a private folder with a short path",
        )
    return listener


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


class _Server:
    def __init__(self, commands: Commands, driver: Driver) -> None:
        self._commands = commands
        self._counters = driver.engine.counters
        self._connections = 0

    async def accept(self, listener: trio.socket.SocketType, nursery: trio.Nursery) -> None:
        while True:
            try:
                connection, _ = await listener.accept()
            except OSError:  # out of descriptors, most likely
                await trio.sleep(_ACCEPT_RETRY_S)
                continue
            if self._connections < CONNECTIONS_MAX:
                self._connections += 1
                nursery.start_soon(self._serve, connection)
            else:
                self._counters["control_connections_dropped"] += 1
                connection.close()

    async def _serve(self, connection: trio.socket.SocketType) -> None:
        try:
            with connection, trio.fail_after(CONNECTION_S_MAX):
                stream, refused = trio.SocketStream(connection), None
                try:
                    await self._commands.answer(await _read_request(stream), stream.send_all)
                except Refused as error:
                    refused = str(error)
                await stream.send_all(msgspec.json.encode(End(True, refused)) + b"\n")
        except trio.BrokenResourceError, trio.TooSlowError:
            self._counters["control_connections_dropped"] += 1
        except Exception as error:
            log_warning(self._commands.node, "control_failed", why=repr(error))
        finally:
            self._connections -= 1


async def _read_request(stream: trio.SocketStream) -> Request:
    line = b""
    with trio.fail_after(REQUEST_S_MAX):
        while b"\n" not in line:
            if len(line) >= REQUEST_BYTES_MAX:
                raise Refused(f"the request is longer than {REQUEST_BYTES_MAX:,} bytes.")
            if not (more := await stream.receive_some(REQUEST_BYTES_MAX - len(line))):
                raise trio.BrokenResourceError
            line += more
    try:
        return msgspec.json.decode(line, type=Request)
    except (ValueError, RecursionError) as error:
        raise Refused(f"the request cannot be read: {error}.") from None
