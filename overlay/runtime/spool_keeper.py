"""Opens a node's spool, hands its rows to the engine, and writes the engine's changes.

The disk may fail or hang at any time, so the node never waits for it without a limit.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

import trio
from trio.lowlevel import ParkingLot

from overlay.config import Config, ConfigError
from overlay.core.engine import DiskChanges, Engine
from overlay.observe.log import log_warning
from overlay.runtime.spool_file import DiskError, SpoolFile, inspect_spool
from overlay.util.threads import in_thread

REOPEN_S = 1.0
# A disk that has not answered for this long counts as failed, until it does answer.
PATIENCE_S = 3.0


async def refuse_wrong_spool(config: Config) -> None:
    """Raise ConfigError if the file is no spool. It is not locked, so its node may be running."""
    if config.spool:
        with trio.move_on_after(PATIENCE_S):
            await in_thread(list, inspect_spool(config.source, config.spool.file))


class _Job[T]:
    """One call on the disk's thread."""

    def __init__(self, function: Callable[[], T]) -> None:
        self._function = function
        self._token = trio.lowlevel.current_trio_token()
        self.future: Future[T] = Future()
        self.ended = trio.Event()

    def run(self) -> None:
        try:
            self.future.set_result(self._function())
        except Exception as error:
            self.future.set_exception(error)
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self.ended.set)

    async def ends_in_time(self) -> bool:
        """Wait on the real clock, since a mock clock would jump ahead of the disk."""
        limiter = trio.CapacityLimiter(1)  # the application's threads may fill Trio's own
        await trio.to_thread.run_sync(wait, [self.future], PATIENCE_S, limiter=limiter)
        return self.future.done()


class SpoolKeeper:
    """Call `start`, then `run` in a task, and `close` in any case."""

    def __init__(
        self,
        config: Config,
        file: str,
        engine: Engine,
        now: Callable[[], int],
        flush: Callable[[int], None],
    ) -> None:
        self._config, self._path, self._name = config, file, config.identity.member.name
        self._engine, self._now, self._flush = engine, now, flush
        # Only the disk's thread uses the file. It takes the jobs in order, and ends at None.
        self._file: SpoolFile | None = None
        self._jobs: SimpleQueue[_Job[Any] | None] = SimpleQueue()
        self._opening: _Job[SpoolFile] | None = None
        self._opened = trio.Event()
        self._tried = trio.Event()
        self._problem = ""
        self._changes: DiskChanges | None = None
        self._writing: _Job[bool] | None = None
        self._writer = ParkingLot()
        # It is a daemon, so that a disk which hangs cannot keep the process from ending.
        threading.Thread(target=self._work, name="overlay-spool", daemon=True).start()

    async def start(self) -> None:
        """Give the disk a moment, so that a healthy spool is there for the first `send`.

        Raises ConfigError if the file is plainly not this node's. Without this call, `run` opens
        the spool, and waits for a file that another process still holds.
        """
        self._opening = opening = self._submit(self._open_file)
        if not await opening.ends_in_time():
            self._report_hang()
            return
        try:
            await self._hand_over(opening)
        except DiskError as error:
            self._report(str(error))

    async def run(self) -> None:
        while not self._opened.is_set():
            self._opening = opening = self._opening or self._submit(self._open_file)
            await self._wait_for(opening)
            try:
                await self._hand_over(opening)
            except (DiskError, ConfigError) as error:  # nothing may stop a node that runs
                self._report(str(error))
            self._flush(self._now())
            if not self._opened.is_set():
                await trio.sleep(REOPEN_S)
        while True:
            while (writing := self._next_write()) is None:
                await self._writer.park()
            await self._wait_for(writing)
            self._end_write(writing)

    def write(self, changes: DiskChanges) -> None:
        self._changes = changes
        self._writer.unpark()

    async def wait_until_tried(self) -> None:
        """Wait until the spool is open, or its disk has failed."""
        await self._tried.wait()

    def settle(self, within_s: float) -> bool:
        """Block until the file holds all that the engine has asked for. False: it took too long."""
        give_up_s = time.monotonic() + within_s
        while writing := self._next_write():
            if not wait([writing.future], max(give_up_s - time.monotonic(), 0)).done:
                return False
            self._end_write(writing)
        return True

    def let_go(self) -> None:
        """Write a closed engine's last changes, and close the file for the next process."""
        self._next_write()
        self._submit(self._close_file)

    async def close(self) -> None:
        """Make the writes that a closed engine still asks for, even if we are being cancelled.

        If the disk hangs, the file is closed whenever it answers again.
        """
        answers = True
        with trio.CancelScope(shield=True):
            try:
                while answers and self._engine.closed and (writing := self._next_write()):
                    if answers := await writing.ends_in_time():
                        self._end_write(writing)
            finally:
                closing = self._submit(self._close_file)
                self._jobs.put(None)
            if not (answers and await closing.ends_in_time()):
                log_warning(self._name, "spool_left_open", file=self._path)

    async def _hand_over(self, opening: _Job[SpoolFile]) -> None:
        self._opening = None
        file = opening.future.result()
        rows, file.rows = file.rows, {}
        for _ in self._engine.load_spool(self._now(), rows):
            await trio.lowlevel.checkpoint()
        self._engine.handle_spool_opened(self._now(), damaged=file.damaged)
        self._opened.set()
        self._tried.set()
        if self._problem:
            log_warning(self._name, "spool_opened", file=self._path)

    def _next_write(self) -> _Job[bool] | None:
        """The write that is under way, which is started now if changes are waiting."""
        if self._writing is None and (changes := self._changes) is not None:
            self._changes, self._writing = None, self._submit(lambda: self._write_file(changes))
        return self._writing

    def _end_write(self, writing: _Job[bool]) -> None:
        if writing is not self._writing:  # `settle` has ended it
            return
        self._writing = None
        self._engine.handle_disk_written(self._now(), failed=not writing.future.result())
        self._flush(self._now())

    async def _wait_for(self, job: _Job[Any]) -> None:
        while True:
            with trio.move_on_after(PATIENCE_S):
                await job.ended.wait()
            if job.future.done():
                return
            self._report_hang()
            self._flush(self._now())

    def _report_hang(self) -> None:
        self._report("The disk does not answer.")

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            log_warning(self._name, "spool_unwritable", file=self._path, error=problem)
        self._engine.handle_disk_failed()
        self._tried.set()

    def _submit[T](self, function: Callable[[], T]) -> _Job[T]:
        self._jobs.put(job := _Job(function))
        return job

    # On the disk's thread

    def _work(self) -> None:
        while job := self._jobs.get():
            job.run()

    def _open_file(self) -> SpoolFile:
        self._file = SpoolFile(self._config, self._path)
        return self._file

    def _write_file(self, changes: DiskChanges) -> bool:
        assert self._file is not None
        return self._file.write(changes)

    def _close_file(self) -> None:
        if self._file is not None:
            self._file.close()
